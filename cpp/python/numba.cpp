// The table of C functions that Numba's code calls. pkdtree/numba/_table.py learns its names,
// order, types and failures from numba_interface(), so they are written only here.
//
// They may be called from any thread, with or without the GIL. No exception may pass through the
// caller's frames, so a function that fails returns a failure, which is negative.

#include <cstdio>
#include <cstring>
#include <iterator>
#include <stdexcept>
#include <string>
#include <tuple>

#include "python/bindings.hpp"
#include "python/failure.hpp"
#include "search/knn/knn.hpp"
#include "search/range/radius.hpp"

namespace pkd::python {
namespace {

// These two are plain data, since MinGW cannot destroy a thread's objects safely.
thread_local char failure_message[512];
thread_local Hits* waiting_hits = nullptr;

// Returns what f has put in its argument, or else a failure.
template <class F>
int64_t result_or_failure(const F& f) noexcept try {
  refuse_inside_handler();
  const DefaultFloatMode mode;
  int64_t result = 0;
  f(result);
  return result;
} catch (const std::exception& error) {
  std::snprintf(failure_message, sizeof failure_message, "%s", error.what());
  return failure_of(error);
}

void require_argument(bool holds, const char* message) {
  if (!holds) throw std::invalid_argument(message);
}

Rows<double> one_row(const TreeEngine& engine, const double* point, int64_t length) {
  if (size_t(length) != engine.dims()) {
    throw std::invalid_argument("point must have length " + std::to_string(engine.dims()) +
                                ", not " + std::to_string(length));
  }
  // The engine's own check would speak of row 0 of a batch.
  require_argument(std::all_of(point, point + length, [](double x) { return std::isfinite(x); }),
                   "point must be finite");
  return {point, 1, engine.dims()};
}

// Returns how many of the k it has found.
int64_t find_nearest(const TreeEngine* engine, const double* point, int64_t length, double p,
                     double* distances, int64_t k, Id* ids, int64_t id_count) noexcept {
  return result_or_failure([&](int64_t& found) {
    const Rows<double> query = one_row(*engine, point, length);
    require_argument(k == id_count && k > 0,
                     "distances and ids must have the same length, of at least 1");
    require_argument(!std::isnan(p), "p must not be NaN");
    require_argument(p >= 1, "Only p-norms with 1<=p<=infinity permitted");
    const KnnOptions options{{.norm = p}, size_t(k)};
    engine->read_from_compiled_code(
        [&](const Index& index) { index.knn(query, options, distances, ids, {1}); });
    for (found = k; found > 0 && distances[found - 1] == kInfinity;) --found;
  });
}

// Returns how many there are. The caller makes an array for them, and then calls take_hits().
int64_t find_within(const TreeEngine* engine, const double* point, int64_t length, double p,
                    double radius) noexcept {
  return result_or_failure([&](int64_t& found) {
    delete std::exchange(waiting_hits, nullptr);  // in case the last caller failed to make one
    const Rows<double> query = one_row(*engine, point, length);
    require_argument(!std::isnan(radius), "r must not be NaN");
    require_argument(!std::isnan(p), "p must not be NaN");
    require_argument(p >= std::numeric_limits<double>::min(), "p must be greater than 0");
    const RadiusOptions options{{.norm = p}, {&radius, 1}, HitOrder::kById};
    engine->read_from_compiled_code([&](const Index& index) {
      waiting_hits = std::make_unique<Hits>(index.query_radius(query, options, {1})).release();
    });
    found = int64_t(waiting_hits->ids.size());
  });
}

int64_t take_hits(const TreeEngine* /*engine*/, Id* ids) noexcept {
  const std::unique_ptr<Hits> hits(std::exchange(waiting_hits, nullptr));
  return std::ranges::copy(hits->ids, ids).out - ids;
}

int64_t insert_one(TreeEngine* engine, const double* point, int64_t length) noexcept {
  return result_or_failure([&](int64_t& id) {
    const Rows<double> row = one_row(*engine, point, length);
    engine->write_from_compiled_code([&](Index& tree) { id = tree.insert(row, {}); });
  });
}

int64_t erase_one(TreeEngine* engine, Id id) noexcept {
  return result_or_failure([&](int64_t& removed) {
    engine->write_from_compiled_code(
        [&](Index& tree) { removed = int64_t(tree.erase({&id, 1}, {})); });
  });
}

int64_t live_count(const TreeEngine* engine) noexcept { return int64_t(engine->size()); }
int64_t issued_count(const TreeEngine* engine) noexcept { return engine->issued(); }
int64_t dimension(const TreeEngine* engine) noexcept { return int64_t(engine->dims()); }
// These two give the message of this thread's latest failure. Its size counts the final zero.
const char* latest_message(const TreeEngine* /*engine*/) noexcept { return failure_message; }
int64_t message_size(const TreeEngine* /*engine*/) noexcept {
  return int64_t(std::strlen(failure_message) + 1);
}

// These are the types that may cross. An entry with any other does not compile.
template <class T>
constexpr auto type_name() {
  if constexpr (std::is_same_v<T, int64_t>) return "int64";
  if constexpr (std::is_same_v<T, double>) return "float64";
  if constexpr (std::is_same_v<T, int64_t*>) return "int64*";
  if constexpr (std::is_same_v<T, double*> || std::is_same_v<T, const double*>) return "float64*";
  if constexpr (std::is_same_v<T, const char*>) return "void*";
}

// The types of an entry's result, and of its parameters after the engine.
template <class Result, class Engine, class... Parameters>
py::tuple types_of(Result (* /*function*/)(Engine*, Parameters...) noexcept) {
  constexpr std::array names{type_name<Result>(), type_name<Parameters>()...};
  return std::apply([](auto... name) { return tuple_of(name...); }, names);
}

// The names and functions of the table, in order.
constexpr std::tuple kEntries{
    std::pair{"nearest", &find_nearest},   std::pair{"within", &find_within},
    std::pair{"take_hits", &take_hits},    std::pair{"insert", &insert_one},
    std::pair{"erase", &erase_one},        std::pair{"size", &live_count},
    std::pair{"issued", &issued_count},    std::pair{"dims", &dimension},
    std::pair{"message", &latest_message}, std::pair{"message_size", &message_size},
};

const auto kTable = std::apply(
    [](auto... entry) { return std::array{std::bit_cast<uintptr_t>(entry.second)...}; }, kEntries);

// The types of each entry by its name, and the exception for each failure.
py::tuple numba_interface() {
  const py::dict entries, errors;
  std::apply([&](auto... entry) { ((entries[entry.first] = types_of(entry.second)), ...); },
             kEntries);
  for (int64_t failure = -1; failure >= -std::ssize(translations()); --failure) {
    errors[py::int_(failure)] = py::handle(exception_type(failure));
  }
  return tuple_of(entries, errors);
}

// The addresses of the engine and of the table.
py::tuple open_to_numba(const TreeEngine& self) {
  if (self.device()) throw Unsupported("calls from Numba's compiled code");
  return tuple_of(std::bit_cast<uintptr_t>(&self), std::bit_cast<uintptr_t>(&kTable));
}

}  // namespace

void bind_numba(TreeClass& tree) {
  tree.def("open_to_numba", open_to_numba).def_static("numba_interface", numba_interface);
}

}  // namespace pkd::python
