// Says which engine this CPU can run. It is a module of its own, so that asking runs no code
// compiled for the answer.

#include <Python.h>

#include "python/instruction_sets.hpp"

namespace {

int execute(PyObject* module) {
  return PyModule_AddStringConstant(module, "best",
                                    pkd::kInstructionSets[pkd::best_instruction_set()]);
}

PyModuleDef_Slot slots[] = {
    {Py_mod_exec, reinterpret_cast<void*>(execute)},
#ifdef Py_GIL_DISABLED
    {Py_mod_gil, Py_MOD_GIL_NOT_USED},
#endif
    {0, nullptr},
};

PyModuleDef definition = {
    PyModuleDef_HEAD_INIT, "_cpu", nullptr, 0, nullptr, slots, nullptr, nullptr, nullptr};

}  // namespace

// NOLINTNEXTLINE(bugprone-reserved-identifier): Python fixes the name
PyMODINIT_FUNC PyInit__cpu() { return PyModuleDef_Init(&definition); }
