// The XLA FFI entry points. jaxlens/_primitives/kernels.py gives their operands and attributes.
#pragma once

#include <map>
#include <string>

namespace jaxlens {

// By name. Each is an XLA_FFI_Handler*.
std::map<std::string, void*> ffi_handlers();

}  // namespace jaxlens
