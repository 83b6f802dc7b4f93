cmake_minimum_required(VERSION 3.20...4.1)
project(pkdtree LANGUAGES CXX)

option(PKDTREE_PYTHON "Build the Python modules, and not only the engine's library" ON)
option(PKDTREE_TESTS "Build the engine's C++ tests" OFF)
option(PKDTREE_WERROR "Treat compiler warnings as errors" OFF)
# Elsewhere a second copy of the runtime, from another package, can abort the process.
string(COMPARE EQUAL "${CMAKE_SYSTEM_NAME}" Linux on_linux)
option(PKDTREE_OPENMP "Take threads from OpenMP's pool, instead of starting them" ${on_linux})
set(PKDTREE_ENGINES "baseline;best" CACHE STRING
  "The engines to build: all, or any of baseline, avx2, avx512 and best (for this CPU)")

if(NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang")
  message(FATAL_ERROR "pkdtree uses GCC's vector extensions: build it with GCC, Clang or clang-cl")
endif()
# Older ones fail much later, with pages of errors. Apple's Clang, numbered apart, is not checked.
if((CMAKE_CXX_COMPILER_ID STREQUAL "GNU" AND CMAKE_CXX_COMPILER_VERSION VERSION_LESS 12)
    OR (CMAKE_CXX_COMPILER_ID STREQUAL "Clang" AND CMAKE_CXX_COMPILER_VERSION VERSION_LESS 16))
  message(FATAL_ERROR "pkdtree needs GCC 12 or Clang 16 or newer, but ${CMAKE_CXX_COMPILER} is "
    "version ${CMAKE_CXX_COMPILER_VERSION}. Set CXX to a newer compiler, such as CXX=g++-12, and "
    "delete ${CMAKE_BINARY_DIR}/CMakeCache.txt if it is still there.")
endif()

set(CMAKE_CXX_STANDARD 20)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_EXTENSIONS OFF)
set(CMAKE_CXX_SCAN_FOR_MODULES OFF)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_VISIBILITY_INLINES_HIDDEN ON)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_EXPORT_COMPILE_COMMANDS ON)

find_package(Threads REQUIRED)
if(PKDTREE_OPENMP)
  find_package(OpenMP COMPONENTS CXX)
  if(NOT OpenMP_CXX_FOUND)
    message(WARNING "OpenMP was not found: pkdtree will use the standard library's threads")
  endif()
endif()

set(flags -Wall -Wextra -Wshadow -Wconversion -fno-math-errno
  -ffp-contract=off    # fused multiply-adds would round differently on different CPUs
  -fno-strict-aliasing # files and PIM memories are plain words, read as records
  -fno-tree-vectorize  # the kernels are vectors already, and the other loops are too short to gain
)
if(CMAKE_CXX_COMPILER_ID MATCHES "Clang")
  list(APPEND flags -Wno-sign-conversion)  # as GCC has it for C++
else()
  list(APPEND flags -Wno-subobject-linkage)  # it takes a source in a unity build for a header
endif()
if(CMAKE_BUILD_TYPE STREQUAL Release)
  # The kernels unroll by hand, so -O3 would mostly add compile time. Loops over two or three axes
  # are the exception.
  list(APPEND flags -O2 $<$<CXX_COMPILER_ID:GNU>:-fpeel-loops>)
endif()
if(PKDTREE_WERROR)
  list(APPEND flags -Werror)
endif()

# clang-cl takes GCC's flags only with a prefix.
function(set_flags target scope)
  set(options ${ARGN})
  if(MSVC)
    list(TRANSFORM options PREPEND "/clang:")
  endif()
  target_compile_options(${target} ${scope} ${options})
endfunction()

# A library of the named groups of folders. Each group compiles as one file, which halves the time of
# a build, since the standard headers are read only once for it.
function(add_code name)
  cmake_parse_arguments(PARSE_ARGV 1 given "" "" "GROUPS;FLAGS")
  add_library(${name} OBJECT)
  foreach(group IN LISTS given_GROUPS)
    file(GLOB sources CONFIGURE_DEPENDS ${${group}_sources})
    list(FILTER sources EXCLUDE REGEX "instruction_sets.cpp$")
    set_source_files_properties(${sources} PROPERTIES UNITY_GROUP ${group})
    target_sources(${name} PRIVATE ${sources})
  endforeach()
  set_target_properties(${name} PROPERTIES UNITY_BUILD ON UNITY_BUILD_MODE GROUP)
  set_flags(${name} PRIVATE ${flags} ${given_FLAGS})
  target_include_directories(${name} PUBLIC cpp)
endfunction()

set(base_sources cpp/base/*.cpp cpp/geometry/*.cpp cpp/io/*.cpp)
set(kdtree_sources cpp/kdtree/*.cpp cpp/kdtree/update/*.cpp)
set(search_sources cpp/search/*.cpp cpp/search/axes/*.cpp cpp/search/pairs/*.cpp
  cpp/search/results/*.cpp cpp/search/tiles/*.cpp)
set(knn_sources cpp/search/knn/*.cpp)
set(range_sources cpp/search/range/*.cpp)
set(sampling_sources cpp/search/sampling/*.cpp)
set(neighbor_list_sources cpp/search/neighbor_list/*.cpp)
set(rtree_sources cpp/rtree/*.cpp)
set(cluster_sources cpp/cluster/*.cpp cpp/cluster/*/*.cpp)
set(pim_sources cpp/pim/*/*.cpp)
set(python_sources cpp/python/*.cpp)

# The engine for one instruction set, as the library pkdtree_<name>. It knows nothing of Python, and
# its interface may change in any release. Whatever includes its headers needs the same flags.
function(add_engine name)
  add_code(pkdtree_${name} GROUPS knn range kdtree cluster search rtree neighbor_list sampling base
    FLAGS ${${name}_flags})
  set_flags(pkdtree_${name} INTERFACE ${${name}_flags})
  target_link_libraries(pkdtree_${name} PUBLIC threads)
endfunction()

add_library(threads INTERFACE)
target_link_libraries(threads INTERFACE Threads::Threads ${CMAKE_DL_LIBS})
if(PKDTREE_OPENMP AND OpenMP_CXX_FOUND)
  target_link_libraries(threads INTERFACE OpenMP::OpenMP_CXX)
endif()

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
list(REMOVE_ITEM engines best)
list(REMOVE_DUPLICATES engines)
foreach(engine IN LISTS engines)
  if(NOT engine IN_LIST all)
    message(FATAL_ERROR "There is no engine '${engine}' for this architecture, only: ${all}")
  endif()
  add_engine(${engine})
endforeach()

if(PKDTREE_TESTS)
  enable_testing()
  add_subdirectory(tests/cpp)
endif()

if(PKDTREE_PYTHON)
  find_package(Python 3.10 REQUIRED COMPONENTS Interpreter Development.Module)
  find_package(pybind11 CONFIG REQUIRED)

  # These two gain nothing from wider vectors, so every engine's module shares them. base/simd.hpp
  # says what keeps their inline functions apart from an engine's.
  add_code(pim GROUPS pim)
  add_code(bindings GROUPS python)
  target_link_libraries(bindings PRIVATE pybind11::headers Python::Module)

  # One module for each instruction set: in a single one, the linker could hand an inline function
  # compiled for AVX2 to a caller on a CPU without it. The engine comes first, so that its versions of
  # inline functions are the ones that are kept.
  foreach(engine IN LISTS engines)
    Python_add_library(_core_${engine} MODULE WITH_SOABI)
    target_link_libraries(_core_${engine} PRIVATE pkdtree_${engine} pim bindings)
    install(TARGETS _core_${engine} DESTINATION pkdtree)
  endforeach()

  Python_add_library(_cpu MODULE WITH_SOABI cpp/python/instruction_sets.cpp)
  target_include_directories(_cpu PRIVATE cpp)
  install(TARGETS _cpu DESTINATION pkdtree)
endif()
