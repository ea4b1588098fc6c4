#include "handlers/operands.h"

#include <cmath>
#include <functional>
#include <numbers>
#include <numeric>
#include <stdexcept>

namespace jaxlens {

namespace ffi = xla::ffi;

void require(bool condition, const char* expectation) {
  if (!condition) throw std::invalid_argument(std::string("expected ") + expectation);
}

Operand::Operand(const ffi::AnyBuffer& buffer, bool complex)
    : data(buffer.untyped_data(), buffer.element_type() == (complex ? ffi::C64 : ffi::F32)),
      width_(complex ? 2 : 1) {
  require(data.single() || buffer.element_type() == (complex ? ffi::C128 : ffi::F64),
          "complex coefficients and real maps, in single or double precision");
  const auto shape = buffer.dimensions();
  require(shape.size() >= 2, "operands of shape (batch..., rows, length)");
  batch_.assign(shape.begin(), shape.end() - 2);
  rows = shape[shape.size() - 2];
  length = shape[shape.size() - 1];
}

std::int64_t Operand::items() const {
  return std::accumulate(batch_.begin(), batch_.end(), std::int64_t{1}, std::multiplies{});
}

std::int64_t Operand::item_for(const Operand& result, std::int64_t index) const {
  require(batch_.size() == result.batch_.size(), "operands with equally many batch axes");
  std::int64_t own = 0, stride = 1;
  for (int axis = batch_.size() - 1; axis >= 0; --axis) {
    require(batch_[axis] == 1 || batch_[axis] == result.batch_[axis], "batch axes that broadcast");
    own += index % result.batch_[axis] % batch_[axis] * stride;
    index /= result.batch_[axis];
    stride *= batch_[axis];
  }
  return own;
}

std::vector<Ring> read_rings(const ffi::AnyBuffer& buffer, std::int64_t pixels) {
  std::vector<Ring> rings = read_records<Ring>(buffer);
  for (Ring& ring : rings) {
    require(ring.theta >= 0 && ring.theta <= std::numbers::pi && std::isfinite(ring.phi0) &&
                ring.nphi >= 1 && ring.nphi <= 1 << 24,
            "rings with 0 <= theta <= pi, a finite phi0, and 1 to 2^24 pixels");
    require(ring.spacing >= 1e-12 && ring.spacing <= 1 && (ring.nphi - 0.75) * ring.spacing < 1,
            "rings whose pixels have a positive spacing, and go round at most once");
    if (std::abs(ring.phi0) > std::numbers::pi) {
      ring.phi0 = std::atan2(std::sin(ring.phi0), std::cos(ring.phi0));
    }
    pixels -= ring.nphi;
  }
  require(pixels == 0, "maps with as many pixels as the grid");
  return rings;
}

}  // namespace jaxlens
