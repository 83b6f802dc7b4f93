// The table of C functions that Numba's code calls; pkdtree/numba/_table.py is the other side.
//
// They may be called from any thread, with or without the GIL. No exception may pass through the
// caller's frames, so a function that fails returns a Failure, which is negative.

#include <cstdio>
#include <stdexcept>
#include <string>

#include "python/bindings.hpp"
#include "python/failure.hpp"
#include "search/knn/knn.hpp"
#include "search/range/radius.hpp"

namespace pkd::python {
namespace {

// These two are plain data, since MinGW cannot destroy a thread's objects safely.
thread_local char failure_message[512];
thread_local Hits* waiting_hits = nullptr;

// Returns what f has put in its argument, or else a Failure.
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
// That of this thread's latest failure.
const char* latest_message(const TreeEngine* /*engine*/) noexcept { return failure_message; }

// In the order of FUNCTIONS in _table.py.
const struct {
  decltype(&find_nearest) nearest = find_nearest;
  decltype(&find_within) within = find_within;
  decltype(&take_hits) take = take_hits;
  decltype(&insert_one) insert = insert_one;
  decltype(&erase_one) erase = erase_one;
  decltype(&live_count) size = live_count;
  decltype(&issued_count) issued = issued_count;
  decltype(&dimension) dims = dimension;
  decltype(&latest_message) message = latest_message;
} kTable;

// The addresses of the engine and of the table.
py::tuple open_to_numba(const TreeEngine& self) {
  if (self.device()) throw Unsupported("calls from Numba's compiled code");
  return tuple_of(std::bit_cast<uintptr_t>(&self), std::bit_cast<uintptr_t>(&kTable));
}

}  // namespace

void bind_numba(TreeClass& tree) { tree.def("open_to_numba", open_to_numba); }

}  // namespace pkd::python
