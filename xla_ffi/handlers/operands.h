// XLA's buffers as the kernels' arguments. Python has checked them already; the checks here make
// sure that no caller can cause an access out of bounds.
#pragma once

#include <cstring>
#include <vector>

#include "runtime/transform.h"
#include "xla/ffi/api/ffi.h"

namespace jaxlens {

// Throws std::invalid_argument.
void require(bool condition, const char* expectation);

// A buffer of shape (batch..., rows, length). Complex entries count as two reals.
class Operand {
 public:
  Operand(const xla::ffi::AnyBuffer& buffer, bool complex);

  // The item that NumPy's broadcasting pairs with item `index` of `result`.
  std::int64_t item_for(const Operand& result, std::int64_t index) const;
  RealArray item(std::int64_t index) const { return data + index * rows * length * width_; }
  std::int64_t items() const;

  RealArray data;
  std::int64_t rows, length;

 private:
  std::vector<std::int64_t> batch_;
  int width_;
};

// Tables arrive as bytes, which keeps their precision whatever JAX's is.
template <typename Record>
std::vector<Record> read_records(const xla::ffi::AnyBuffer& buffer) {
  const std::size_t bytes = buffer.size_bytes();
  require(bytes > 0 && bytes % sizeof(Record) == 0, "a table of at least one whole record");
  std::vector<Record> records(bytes / sizeof(Record));
  std::memcpy(static_cast<void*>(records.data()), buffer.untyped_data(), bytes);
  return records;
}

// The grid arrives as the bytes of its Ring structs, since JAX may have 64-bit types turned off.
std::vector<Ring> read_rings(const xla::ffi::AnyBuffer& buffer, std::int64_t pixels);

}  // namespace jaxlens
