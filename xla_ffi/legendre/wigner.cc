#include "legendre/wigner.h"

#include <cmath>

#include "legendre/sweep.h"
#include "runtime/threads.h"
#include "simd/math.h"

namespace jaxlens {
namespace {

constexpr int kColumns = 8;

struct Group {  // up to kColumns rows that share a recurrence
  int first_row, rows;
  WignerIndices indices;
};

std::vector<Group> group_rows(std::span<const WignerIndices> indices) {
  std::vector<Group> groups;
  for (int row = 0; row < std::ssize(indices); ++row) {
    if (groups.empty() || groups.back().rows == kColumns || groups.back().indices != indices[row]) {
      groups.push_back({row, 0, indices[row]});
    }
    ++groups.back().rows;
  }
  return groups;
}

std::vector<double> cosines_less_one(std::span<const double> theta) {
  std::vector<double> values;
  for (const double t : theta) values.push_back(-2 * std::sin(t / 2) * std::sin(t / 2));
  return values;
}

// One thread's workspace.
class WignerStage {
 public:
  WignerStage(int lmax, std::span<const double> theta)
      : lmax_(lmax),
        nodes_(theta.size()),
        variable_(cosines_less_one(theta)),
        recurrence_(lmax + 1),
        sweep_(variable_.data(), nodes_, Recurrence::Origin::kOne),
        log2_start_(1, nodes_),
        factor_(1, lmax + 1),
        by_degree_(kColumns, lmax + 1),
        by_step_(kColumns, lmax + 1),
        by_node_(kColumns, nodes_) {}

  void forward(const Group& group, const Sky& sky) {
    for (int r = 0; r < group.rows; ++r) spectrum(group, sky, r).read(lmax_ + 1, by_degree_[r]);
    for (const bool south : {false, true}) {
      start(group.indices, south);
      for (int r = 0; r < kColumns; ++r) {
        std::fill_n(by_step_[r], recurrence_.steps(), 0.0);
        for (int k = 0; r < group.rows && lowest_ + k <= lmax_; ++k) {
          by_step_[r][k] = factor_[0][k] * by_degree_[r][lowest_ + k];
        }
      }
      sweep_.sum_over_steps<kColumns>(by_step_.view(), by_node_.view());
      for (int r = 0; r < group.rows; ++r) values(group, sky, r, south).write(nodes_, by_node_[r]);
    }
  }

  void adjoint(const Group& group, const Sky& sky) {
    for (int r = 0; r < group.rows; ++r) std::fill_n(by_degree_[r], lmax_ + 1, 0.0);
    for (const bool south : {false, true}) {
      start(group.indices, south);
      for (int r = 0; r < group.rows; ++r) {
        values(group, sky, r, south).read(nodes_, by_node_[r]);
        std::fill_n(by_step_[r], recurrence_.steps(), 0.0);
      }
      sweep_.sum_over_rings<kColumns>(by_node_.view(), by_step_.view());
      for (int r = 0; r < group.rows; ++r) {
        for (int k = 0; lowest_ + k <= lmax_; ++k) {
          by_degree_[r][lowest_ + k] += factor_[0][k] * by_step_[r][k];
        }
      }
    }
    for (int r = 0; r < group.rows; ++r) spectrum(group, sky, r).write(lmax_ + 1, by_degree_[r]);
  }

 private:
  RealArray spectrum(const Group& group, const Sky& sky, std::int64_t row) const {
    return sky.alm + (group.first_row + row) * (lmax_ + 1);
  }
  RealArray values(const Group& group, const Sky& sky, std::int64_t row, bool south) const {
    return sky.map + (2 * (group.first_row + row) + south) * nodes_;
  }

  // The recurrence is that of sqrt(2l + 1) d(l, a, b). In the south it uses the symmetry
  // d(l, a, b)(pi - theta) = (-1)^(l + a) d(l, a, -b)(theta).
  void start(WignerIndices indices, bool south) {
    const int a = indices.a, b = south ? -indices.b : indices.b;
    lowest_ = std::max(std::abs(a), std::abs(b));
    const int steps = std::max(lmax_ + 1 - lowest_, 1);
    for (int k = 0; k < round_up(steps, Recurrence::kBlock); ++k) {
      const double l = lowest_ + k, next = (l + 1) * (l + 1);
      recurrence_.coupling()[k] =
          std::sqrt((next - a * a) * (next - b * b) / (next * (4 * next - 1)));
      recurrence_.diagonal()[k] = l > 0 ? a * b / (l * (l + 1)) : 0;
    }
    const int sines = std::abs(a - b), cosines = std::abs(a + b);
    const double binomial = factorial(sines + cosines) / (factorial(sines) * factorial(cosines));
    recurrence_.prepare(steps,
                        alternating(a > b ? sines : 0) * std::sqrt((2 * lowest_ + 1) * binomial));
    for (int k = 0; k < steps; ++k) {
      const int l = lowest_ + k;
      factor_[0][k] = recurrence_.scale()[k] * std::sqrt(2 * l + 1) / (4 * kPi) *
                      alternating(south ? l + a : 0);
    }
    for (int i = 0; i < nodes_; ++i) {
      const double half_sin_squared = -variable_[i] / 2;
      log2_start_[0][i] =
          (sines * std::log2(half_sin_squared) + cosines * std::log2(1 - half_sin_squared)) / 2;
    }
    sweep_.start(recurrence_, log2_start_[0], 0);
  }

  const int lmax_, nodes_;
  int lowest_ = 0;
  const std::vector<double> variable_;
  Recurrence recurrence_;
  Sweep sweep_;
  Rows log2_start_, factor_, by_degree_, by_step_, by_node_;
};

}  // namespace

void wigner_transform(Direction direction, int lmax, std::span<const WignerIndices> indices,
                      std::span<const double> theta, Skies skies) {
  const std::vector<Group> groups = group_rows(indices);
  const auto run = direction == Direction::kForward ? &WignerStage::forward : &WignerStage::adjoint;
  run_workers(groups.size() * skies.size(), [&](TaskQueue& queue, int) {
    WignerStage stage(lmax, theta);
    for (std::int64_t task; queue.pop(task);) {
      (stage.*run)(groups[task % groups.size()], skies[task / groups.size()]);
    }
  });
}

}  // namespace jaxlens
