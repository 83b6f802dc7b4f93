// A file's bytes as an array. Before version 3.13, Python's mmap keeps a file descriptor open for
// each map, of which a process may have only a thousand. Windows has no such limit.

#include "python/bindings.hpp"

#ifndef _WIN32
#include <sys/mman.h>
#endif

namespace pkd::python {

void bind_mapping([[maybe_unused]] py::module_& module) {
#ifndef _WIN32
  module.def("map_file", [](int descriptor, size_t bytes) {
    void* const start = mmap(nullptr, bytes, PROT_READ, MAP_SHARED, descriptor, 0);
    if (start == MAP_FAILED) {
      PyErr_SetFromErrno(PyExc_OSError);
      throw py::error_already_set();
    }
    std::shared_ptr<void> map(start, [bytes](void* mapped) { munmap(mapped, bytes); });
    auto held = std::make_unique<std::shared_ptr<void>>(std::move(map));
    const py::capsule owner(held.get(),
                            [](void* kept) { delete static_cast<std::shared_ptr<void>*>(kept); });
    std::ignore = held.release();
    const Array<uint8_t> array(py::ssize_t(bytes), static_cast<const uint8_t*>(start), owner);
    array.attr("setflags")(false);
    return array;
  });
#endif
}

}  // namespace pkd::python
