#include "nufft/sphere.h"

#include <cmath>
#include <optional>

#include "nufft/sphere_modes.h"
#include "sht/real_rings.h"

namespace jaxlens {
namespace {

constexpr int kBorder = FineRings::kBorder;

// Rows get shorter towards the poles, a zone at a time. Bands divide zones, so that results do
// not depend on how many threads there are.
constexpr int kZoneStrips = 4, kZoneRows = kZoneStrips * kStripRows;

// Nearer a pole than this, dividing d/dphi by sin(theta) would magnify the kernel's error.
constexpr int kPolarRows = 96;

struct BandPlan {
  int first_strip, end_strip;
  RowRange rows;  // whole blocks
  int nphi;
  bool has_ring_derivative;

  std::int64_t stride() const { return padded_stride(Band::kWrapBefore + nphi + Band::kWrapAfter); }
  // Rows lie one cache set apart, and so the gap puts a second plane's rows in other sets.
  std::int64_t plane_stride() const {
    return round_up((rows.end - rows.first) * stride(), 512) + 256;
  }
};

// The largest order on any of these rows. The correction spreads each mode over a few rows.
int largest_order(const OversampledSphere& sphere, int first_row, int end_row) {
  const int from_pole = std::min({end_row, sphere.rows() - first_row, sphere.rows() / 2 - kBorder});
  return largest_significant_m(sphere.harmonics, from_pole * kPi / sphere.fine.count);
}

std::vector<BandPlan> plan_bands(const OversampledSphere& sphere, std::span<const RowRange> strips,
                                 bool slopes) {
  // Tall bands repeat fewer rows at their edges, but each thread should get several.
  const auto occupied = std::ranges::count(strips, false, &RowRange::empty);
  int height = kZoneStrips;
  while (height > 1 && leased_threads() > 1 && occupied < 8 * height * leased_threads())
    height /= 2;

  std::vector<BandPlan> bands;
  for (int first = 0; first < std::ssize(strips); first += height) {
    BandPlan band{first, std::min<int>(first + height, strips.size()), {}, 0, false};
    for (int strip = first; strip < band.end_strip; ++strip) band.rows.include(strips[strip]);
    if (band.rows.empty()) continue;
    band.rows = {band.rows.first / kLanes * kLanes, int(round_up(band.rows.end, kLanes))};
    const int zone_first = first / kZoneStrips * kZoneRows;
    const int zone_end = zone_first + kZoneRows + kStripRows;
    const int mmax = largest_order(sphere, zone_first, zone_end);
    band.nphi = fast_fft_length(std::ceil(2 * sphere.kernel.oversampling() * mmax));
    band.has_ring_derivative =
        slopes && std::min(zone_first, sphere.rows() - zone_end) < kPolarRows;
    bands.push_back(band);
  }
  return bands;
}

PolarDistances polar_distances(const OversampledSphere& sphere, std::span<const BandPlan> bands) {
  int least = sphere.rows() / 2, most = 0;
  for (const BandPlan& band : bands) {
    least = std::min({least, band.rows.first, sphere.rows() - band.rows.end});
    most = std::max(most, std::min(band.rows.end, sphere.rows() - band.rows.first));
  }
  // A row of the border repeats the one that is as far on the other side of the pole.
  return {(least - kBorder) * sphere.fine.spacing(),
          std::max(most - kBorder, kBorder) * sphere.fine.spacing()};
}

// The block of ring spectra that holds kLanes rows. Southern ones come in reverse order.
struct RowBlock {
  RowBlock(const OversampledSphere& sphere, int first_row)
      : south(first_row >= sphere.rows() / 2),
        index(south ? RingSpectra::block(sphere.rows() - kLanes - first_row, RingSpectra::kSouth)
                    : RingSpectra::block(first_row, RingSpectra::kNorth)) {}
  SplitComplex spectrum(RowsView modes, int row) const {
    return RingSpectra::spectrum_of(modes, south ? kLanes - 1 - row : row);
  }
  bool south;
  int index;
};

std::vector<int> orders_by_block(const OversampledSphere& sphere, std::span<const BandPlan> bands,
                                 bool ring_derivative) {
  std::vector<int> orders(2 * sphere.fine.pairs() / kLanes);
  for (const BandPlan& band : bands) {
    if (ring_derivative && !band.has_ring_derivative) continue;
    for (int row = band.rows.first; row < band.rows.end; row += kLanes) {
      orders[RowBlock(sphere, row).index] = largest_order(sphere, row, row + kLanes) + 1;
    }
  }
  return orders;
}

// One thread's FFTs in longitude.
class RowStage {
 public:
  explicit RowStage(const OversampledSphere& sphere)
      : sphere_(sphere),
        modes_(2 * kLanes, sphere.harmonics.mmax + 1),
        correction_(1, sphere.harmonics.mmax + 1) {}

  void synthesize(const RingSpectra& spectra, const Band& band, int first_plane) {
    for_each_block(spectra, band, [&](int component, int row, RowBlock block, int orders) {
      spectra.read_rings(block.index, component, modes_.view(), Correct{correction_[0]});
      for (int j = 0; j < kLanes; j += 2) {
        const SplitComplex pixels = two_rows(band, first_plane + component, row + j);
        synthesize_two_rings(block.spectrum(modes_.view(), j), block.spectrum(modes_.view(), j + 1),
                             orders, band.nphi, fft_, pixels);
        for (double* part : {pixels.re, pixels.im}) {
          std::copy_n(part + band.nphi - Band::kWrapBefore, Band::kWrapBefore,
                      part - Band::kWrapBefore);
          std::copy_n(part, Band::kWrapAfter, part + band.nphi);
        }
      }
    });
  }

  // Adds to the blocks that are marked as written, and overwrites the others.
  void adjoint(const Band& band, int first_plane, std::span<const char> written,
               RingSpectra& spectra) {
    for_each_block(spectra, band, [&](int component, int row, RowBlock block, int orders) {
      for (int j = 0; j < kLanes; j += 2) {
        const SplitComplex pixels = two_rows(band, first_plane + component, row + j);
        for (double* part : {pixels.re, pixels.im}) {
          for (int i = -Band::kWrapBefore; i < 0; ++i) part[band.nphi + i] += part[i];
          for (int i = 0; i < Band::kWrapAfter; ++i) part[i] += part[band.nphi + i];
        }
        analyze_two_rings(pixels, band.nphi, fft_, orders, block.spectrum(modes_.view(), j),
                          block.spectrum(modes_.view(), j + 1));
      }
      spectra.write_rings(block.index, component, modes_.view(), written[block.index],
                          Correct{correction_[0]});
    });
  }

 private:
  struct Correct {
    JAXLENS_INLINE void operator()(int m, ComplexVec* modes) const {
      JAXLENS_UNROLL
      for (int j = 0; j < kLanes; ++j) modes[j] = modes[j] * correction[m + j];
    }
    const double* correction;
  };

  static SplitComplex two_rows(const Band& band, int plane, int row) {
    return {band.row(plane, row), band.row(plane, row + 1)};
  }

  template <typename Use>
  void for_each_block(const RingSpectra& spectra, const Band& band, Use use) {
    const StageTimer timer(Stage::kLongitude);
    if (band.nphi != corrected_nphi_) {
      corrected_nphi_ = band.nphi;
      const int mmax = std::min<int>(sphere_.harmonics.mmax,
                                     band.nphi / (2 * sphere_.kernel.oversampling()) + 1);
      for (int m = 0; m <= mmax; ++m) {
        correction_[0][m] = sphere_.kernel.correction(double(m) / band.nphi);
      }
    }
    for (int component = 0; component < band.components; ++component) {
      for (int row = band.first_row; row < band.first_row + band.rows; row += kLanes) {
        const RowBlock block(sphere_, row);
        use(component, row, block, spectra.orders(block.index));
      }
    }
  }

  const OversampledSphere& sphere_;
  Rows modes_, correction_;
  int corrected_nphi_ = 0;
  Fft fft_;
};

// The transform of one group of skies.
class GroupTransform {
 public:
  GroupTransform(const OversampledSphere& sphere, std::span<const BandPlan> bands, Skies skies,
                 std::span<const RowRange> strips, const OversampledSphere::Visit& visit)
      : sphere_(sphere),
        bands_(bands),
        skies_(skies),
        strips_(strips),
        visit_(visit),
        components_(skies.size() * sphere.harmonics.map_rows()),
        fields_(Scratch::Kind::kSpectra, orders_by_block(sphere, bands, false), components_,
                skies[0].alm.single()),
        band_size_(largest_band_size()),
        band_memory_(Scratch::Kind::kBands,
                     std::min<std::size_t>(leased_threads(), bands.size()) * band_size_ * 8) {
    if (std::ranges::any_of(bands, &BandPlan::has_ring_derivative)) {
      derivative_.emplace(Scratch::Kind::kCapSpectra, orders_by_block(sphere, bands, true),
                          components_, skies[0].alm.single());
    }
  }

  void forward(const ModePlan& plan_of_modes) {
    transform_modes(Direction::kForward, plan_of_modes);
    for_each_band(bands_, [&](RowStage& rows, const Band& band, const BandPlan& plan, int worker) {
      rows.synthesize(fields_, band, 0);
      if (band.has_ring_derivative) rows.synthesize(*derivative_, band, components_);
      visit_strips(band, plan, worker);
    });
  }

  // Only neighbouring bands share rows. Taking alternate bands in two rounds needs no lock, and
  // fixes the order of every sum.
  void adjoint(const ModePlan& plan_of_modes) {
    std::vector<char> written(2 * sphere_.fine.pairs() / kLanes);
    std::vector<char> derivative_written = written;
    for (const int round : {0, 1}) {
      std::vector<BandPlan> alternate;
      for (std::size_t b = round; b < bands_.size(); b += 2) alternate.push_back(bands_[b]);
      for_each_band(
          alternate, [&](RowStage& rows, const Band& band, const BandPlan& plan, int worker) {
            std::fill_n(band.data, size_of(plan), 0.0);
            visit_strips(band, plan, worker);
            rows.adjoint(band, 0, written, fields_);
            if (band.has_ring_derivative) {
              rows.adjoint(band, components_, derivative_written, *derivative_);
            }
            for (int row = plan.rows.first; row < plan.rows.end; row += kLanes) {
              written[RowBlock(sphere_, row).index] = true;
              derivative_written[RowBlock(sphere_, row).index] |= band.has_ring_derivative;
            }
          });
    }
    transform_modes(Direction::kAdjoint, plan_of_modes);
  }

 private:
  std::int64_t size_of(const BandPlan& plan) const {
    const int planes = plan.has_ring_derivative ? 2 * components_ : components_;
    return planes * plan.plane_stride();
  }

  std::int64_t largest_band_size() const {
    std::int64_t largest = 0;
    for (const BandPlan& plan : bands_) largest = std::max(largest, size_of(plan));
    return largest;
  }

  void transform_modes(Direction direction, const ModePlan& plan_of_modes) {
    transform_sphere_modes(direction, plan_of_modes, skies_, fields_,
                           derivative_ ? &*derivative_ : nullptr);
  }

  // The longest rows go first, so that the threads finish together.
  template <typename Use>
  void for_each_band(std::span<const BandPlan> unsorted, Use use) {
    std::vector<BandPlan> plans(unsorted.begin(), unsorted.end());
    std::ranges::stable_sort(plans, std::greater{}, &BandPlan::nphi);
    run_workers(plans.size(), [&](TaskQueue& queue, int worker) {
      RowStage rows(sphere_);
      for (std::int64_t task; queue.pop(task);) {
        const BandPlan& plan = plans[task];
        const Band band{.kernel = &sphere_.kernel,
                        .fine = sphere_.fine,
                        .data = band_memory_.as<double>() + worker * band_size_,
                        .stride = plan.stride(),
                        .plane_stride = plan.plane_stride(),
                        .first_row = plan.rows.first,
                        .rows = plan.rows.end - plan.rows.first,
                        .nphi = plan.nphi,
                        .components = components_,
                        .has_ring_derivative = plan.has_ring_derivative};
        use(rows, band, plan, worker);
      }
    });
  }

  void visit_strips(Band band, const BandPlan& plan, int worker) const {
    const StageTimer timer(Stage::kInterpolation);
    for (int strip = plan.first_strip; strip < plan.end_strip; ++strip) {
      band.kernel = &sphere_.kernel_of(strip);
      if (!strips_[strip].empty()) visit_(band, strip, skies_, worker);
    }
  }

  const OversampledSphere& sphere_;
  std::span<const BandPlan> bands_;
  Skies skies_;
  std::span<const RowRange> strips_;
  const OversampledSphere::Visit& visit_;
  const int components_;
  RingSpectra fields_;
  std::optional<RingSpectra> derivative_;
  const std::int64_t band_size_;
  Scratch band_memory_;
};

}  // namespace

OversampledSphere::OversampledSphere(const Harmonics& harmonics, double epsilon, bool single)
    : harmonics(harmonics),
      epsilon(epsilon),
      kernel(Kernel::for_accuracy(epsilon, single)),
      fine(harmonics.lmax, kernel) {}

void OversampledSphere::transform(Direction direction, Skies skies,
                                  std::span<const RowRange> strips, bool slopes,
                                  const Visit& visit) const {
  const std::vector<BandPlan> bands = plan_bands(*this, strips, slopes);
  const ModePlan modes(harmonics, kernel,
                       CoarseRings::cheapest(harmonics, polar_distances(*this, bands),
                                             kernel.oversampling(), epsilon));
  const double bytes = 2.0 * skies[0].alm.item_bytes() * rows() * (harmonics.mmax + 1);
  for_each_group(skies, harmonics, bytes, [&](Skies group) {
    GroupTransform transform(*this, bands, group, strips, visit);
    direction == Direction::kForward ? transform.forward(modes) : transform.adjoint(modes);
  });
}

}  // namespace jaxlens
