// Methods and attributes that small calls go through. They skip pybind11's dispatch, which would
// cost as much as the search.
#pragma once

#include "python/arguments.hpp"
#include "python/engine.hpp"

namespace pkd::python {

template <size_t Count>
using Given = std::span<PyObject* const, Count>;

// Python has checked the type, and engines are made only by the functions that build them.
template <class Engine, class F>
PyObject* guarded(PyObject* self, const F& f) {
  try {
    void* engine = reinterpret_cast<py::detail::instance*>(self)->simple_value_holder[0];
    return f(*static_cast<Engine*>(engine)).release().ptr();
  } catch (...) {
    py::detail::try_translate_exceptions();
    return nullptr;
  }
}

inline void set_descriptor(py::handle type, const char* name, PyObject* made) {
  if (!made) throw py::error_already_set();
  type.attr(name) = py::reinterpret_steal<py::object>(made);
}

// Method(engine, arguments) takes `Count` of them, by position.
template <auto Method, class Engine, size_t Count>
void add_method(py::handle type, const char* name,
                py::object (* /*signature*/)(Engine&, Given<Count>)) {
  PyObject* (*call)(PyObject*, PyObject* const*,
                    Py_ssize_t) = [](PyObject* self, PyObject* const* given, Py_ssize_t count) {
    return guarded<Engine>(self, [&](Engine& engine) {
      if (size_t(count) != Count) throw py::type_error("wrong number of arguments");
      return Method(engine, Given<Count>(given, Count));
    });
  };
  static PyMethodDef definition{name,
                                reinterpret_cast<PyCFunction>(reinterpret_cast<void (*)()>(call)),
                                METH_FASTCALL, nullptr};
  set_descriptor(type, name,
                 PyDescr_NewMethod(reinterpret_cast<PyTypeObject*>(type.ptr()), &definition));
}

template <auto Method>
void add_method(py::handle type, const char* name) {
  add_method<Method>(type, name, Method);
}

template <class Engine, py::object (*Get)(Engine&)>
void add_attribute(py::handle type, const char* name) {
  static PyGetSetDef definition{
      name, [](PyObject* self, void* /*closure*/) { return guarded<Engine>(self, Get); }, nullptr,
      nullptr, nullptr};
  set_descriptor(type, name,
                 PyDescr_NewGetSet(reinterpret_cast<PyTypeObject*>(type.ptr()), &definition));
}

}  // namespace pkd::python
