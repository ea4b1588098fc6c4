// The Python module. It is linked once for each instruction set, as a library of its own, so that
// the linker cannot hand code for one of them to another.
#include <pybind11/pybind11.h>

#include "handlers/handlers.h"
#include "runtime/memory.h"
#include "runtime/profile.h"
#include "runtime/threads.h"

namespace py = pybind11;

namespace {

// The best first.
py::list supported_instruction_sets() {
  py::list names;
#if defined(__x86_64__)
  const bool avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
  if (avx2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
      __builtin_cpu_supports("avx512vl")) {
    names.append("avx512");
  }
  if (avx2) names.append("avx2");
#endif
  names.append("baseline");
  return names;
}

py::dict handler_capsules() {
  py::dict capsules;
  for (const auto& [name, handler] : jaxlens::ffi_handlers()) {
    capsules[name.c_str()] = py::capsule(handler);
  }
  return capsules;
}

py::dict stage_seconds() {
  py::dict seconds;
  for (std::size_t stage = 0; stage < jaxlens::kStageNames.size(); ++stage) {
    seconds[jaxlens::kStageNames[stage]] = 1e-9 * jaxlens::stage_nanoseconds[stage];
  }
  return seconds;
}

py::list as_list(const std::vector<double>& values) {
  py::list list;
  for (const double value : values) list.append(value);
  return list;
}

py::dict stop_recording() {
  using namespace py::literals;
  const jaxlens::Recording recording = jaxlens::stop_recording();
  py::list regions;
  for (const jaxlens::Recording::Region& region : recording.regions) {
    regions.append(
        py::dict("file"_a = region.site.file, "line"_a = region.site.line,
                 "outside_before"_a = region.outside_before,
                 "serial_before"_a = region.serial_before, "set_ups"_a = as_list(region.set_ups),
                 "tasks"_a = as_list(region.tasks), "tear_downs"_a = as_list(region.tear_downs)));
  }
  return py::dict("regions"_a = regions, "outside_after"_a = recording.outside_after,
                  "serial_after"_a = recording.serial_after,
                  "outside_cpu"_a = recording.outside_cpu);
}

void define(py::module_& module) {
  module.def("supported_instruction_sets", supported_instruction_sets);
  module.def("handlers", handler_capsules);
  module.def("thread_count", jaxlens::thread_count);
  module.def("set_thread_count", jaxlens::set_thread_count);
  module.def("stage_seconds", stage_seconds);
  module.def("intermediate_bytes", [] { return jaxlens::intermediate_bytes.load(); });
  module.def("start_recording", jaxlens::start_recording);
  module.def("stop_recording", stop_recording);
  module.def("release_scratch", jaxlens::release_scratch);
  module.def("trim_heap", jaxlens::trim_heap);
}

}  // namespace

// Python calls the one that matches the library's name, so this slow file is compiled only once.
PYBIND11_MODULE(_baseline, module) { define(module); }
PYBIND11_MODULE(_avx2, module) { define(module); }
PYBIND11_MODULE(_avx512, module) { define(module); }
