cmake_minimum_required(VERSION 3.20...4.1)
project(pkdtree LANGUAGES CXX)

option(PKDTREE_WERROR "Treat compiler warnings as errors" OFF)
# Elsewhere a second copy of the runtime, from another package, can abort the process.
string(COMPARE EQUAL "${CMAKE_SYSTEM_NAME}" Linux on_linux)
option(PKDTREE_OPENMP "Take threads from OpenMP's pool, instead of starting them" ${on_linux})
set(PKDTREE_ENGINES "baseline;best" CACHE STRING
  "The engines to build: all, or any of baseline, avx2, avx512 and best (for this CPU)")

if(NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang")
  message(FATAL_ERROR "pkdtree uses GCC's vector extensions: build it with GCC, Clang or clang-cl")
endif()

set(CMAKE_CXX_STANDARD 20)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_EXTENSIONS OFF)
set(CMAKE_CXX_SCAN_FOR_MODULES OFF)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_VISIBILITY_INLINES_HIDDEN ON)
set(CMAKE_EXPORT_COMPILE_COMMANDS ON)

find_package(Python 3.10 REQUIRED COMPONENTS Interpreter Development.Module)
find_package(pybind11 CONFIG REQUIRED)
find_package(Threads REQUIRED)
if(PKDTREE_OPENMP)
  find_package(OpenMP COMPONENTS CXX)
  if(NOT OpenMP_CXX_FOUND)
    message(WARNING "OpenMP was not found: pkdtree will start its threads for each call")
  endif()
endif()

set(flags -Wall -Wextra -Wshadow -Wconversion -fno-math-errno
  -ffp-contract=off    # fused multiply-adds would round differently on different CPUs
  -fno-strict-aliasing # files and PIM memories are plain words, read as records
  -fno-tree-vectorize  # the kernels are vectors already, and the other loops are too short to gain
)
if(CMAKE_CXX_COMPILER_ID MATCHES "Clang")
  list(APPEND flags -Wno-sign-conversion)  # as GCC has it for C++
endif()
if(PKDTREE_WERROR)
  list(APPEND flags -Werror)
endif()

file(GLOB_RECURSE sources CONFIGURE_DEPENDS cpp/*.cpp)
list(FILTER sources EXCLUDE REGEX "cpp/python/instruction_sets.cpp$")

# Most folders compile as one file each, which halves the time of a build. The searches stay apart:
# in a large file the compiler inlines less.
function(compile_together name)
  list(TRANSFORM ARGN REPLACE ".+" "cpp/\\0/*.cpp" OUTPUT_VARIABLE patterns)
  file(GLOB_RECURSE group ${patterns})
  set_source_files_properties(${group} PROPERTIES UNITY_GROUP ${name})
endfunction()
compile_together(base base geometry io)
foreach(folder IN ITEMS kdtree rtree pim python)
  compile_together(${folder} ${folder})
endforeach()

# One module for each instruction set: in a shared binary, the linker could hand an inline function
# compiled for AVX2 to a baseline caller.
function(add_engine name)
  Python_add_library(${name} MODULE WITH_SOABI ${sources})
  set_target_properties(${name} PROPERTIES UNITY_BUILD ON UNITY_BUILD_MODE GROUP)
  set(options ${flags} ${ARGN})
  if(MSVC)
    list(TRANSFORM options PREPEND "/clang:")
  endif()
  target_compile_options(${name} PRIVATE ${options})
  target_compile_definitions(${name} PRIVATE PKDTREE_MODULE=${name})
  target_include_directories(${name} PRIVATE cpp)
  target_link_libraries(${name} PRIVATE pybind11::headers Threads::Threads)
  if(PKDTREE_OPENMP AND OpenMP_CXX_FOUND)
    target_link_libraries(${name} PRIVATE OpenMP::OpenMP_CXX ${CMAKE_DL_LIBS})
  endif()
  install(TARGETS ${name} DESTINATION pkdtree)
endfunction()

include(CheckCXXSourceCompiles)
check_cxx_source_compiles("
  #ifndef __x86_64__
  #error
  #endif
  int main() {}" PKDTREE_X86_64)
set(all baseline)
if(PKDTREE_X86_64)
  list(APPEND all avx2 avx512)
endif()

set(engines ${PKDTREE_ENGINES})
if("all" IN_LIST engines OR ("best" IN_LIST engines AND CMAKE_CROSSCOMPILING))
  set(engines ${all})
elseif("best" IN_LIST engines)
  file(WRITE ${CMAKE_BINARY_DIR}/best.cpp "
    #include \"${CMAKE_SOURCE_DIR}/cpp/python/instruction_sets.hpp\"
    int main() { return pkd::best_instruction_set(); }")
  try_run(place built ${CMAKE_BINARY_DIR} ${CMAKE_BINARY_DIR}/best.cpp)
  list(GET all ${place} best)
  list(APPEND engines ${best})
endif()

set(avx2_flags -mavx2 -mfma -mbmi -mbmi2 -mpopcnt)
set(avx512_flags ${avx2_flags} -mavx512f -mavx512vl -mavx512bw -mavx512dq)
foreach(engine IN LISTS all)
  if(engine IN_LIST engines)
    add_engine(_core_${engine} ${${engine}_flags})
  endif()
endforeach()

Python_add_library(_cpu MODULE WITH_SOABI cpp/python/instruction_sets.cpp)
target_include_directories(_cpu PRIVATE cpp)
install(TARGETS _cpu DESTINATION pkdtree)
