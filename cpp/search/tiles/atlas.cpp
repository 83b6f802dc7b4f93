#include "search/tiles/atlas.hpp"

#include <numeric>

#include "geometry/metric.hpp"
#include "geometry/wrapped_box.hpp"
#include "kdtree/sieve.hpp"

namespace pkd {
namespace {

// Rows that one call of reached() or met() finds: a ball may reach every tile.
constexpr size_t kMostReached = size_t{1} << 21;

// The cut nearest to this many values on its left. They are not all equal.
Cut cut_at(std::span<double> values, size_t left) {
  std::ranges::nth_element(values, values.begin() + ptrdiff_t(left));
  const double value = values[left];
  const auto below = size_t(std::ranges::count_if(values, [&](double x) { return x < value; }));
  const size_t up_to = below + size_t(std::ranges::count(values, value));
  if (up_to == values.size() || (below > 0 && left - below <= up_to - left))
    return {value, below, false};
  return {std::nextafter(value, kInfinity), up_to, false};
}

struct Plane {
  size_t axis = 0;
  double split = kNaN;
  size_t left = 0;  // tiles
};

// Finds a plane that parts the tiles and crosses none, and puts those on its left first. It takes
// the widest axis that has a fairly even one, or else the most even of all.
Plane part_tiles(Boxes tiles, std::span<Id> members, Box all) {
  const size_t n = members.size();
  const auto smaller_side = [n](size_t left) { return std::min(left, n - left); };
  const auto sort_along = [&](size_t axis) {
    std::ranges::sort(members, {}, [&](Id i) { return std::pair(tiles[size_t(i)].lo[axis], i); });
  };
  std::vector<size_t> axes(tiles.dims);
  std::iota(axes.begin(), axes.end(), 0);
  std::ranges::stable_sort(axes, {}, [&](size_t d) { return all.lo[d] - all.hi[d]; });
  Plane best;
  for (const size_t axis : axes) {
    sort_along(axis);
    double end = -kInfinity;
    for (size_t left = 1; left < n; ++left) {
      end = std::max(end, tiles[size_t(members[left - 1])].hi[axis]);
      const double start = tiles[size_t(members[left])].lo[axis];
      if (end >= start || smaller_side(left) <= smaller_side(best.left)) continue;
      const double middle = std::midpoint(end, start);
      best = {axis, middle > end ? middle : start, left};
    }
    if (3 * smaller_side(best.left) >= n) return best;
  }
  if (best.left > 0) {
    sort_along(best.axis);
    return best;
  }
  // Every point goes left of NaN. The widest tile should take them, so that the others stay small.
  std::ranges::stable_sort(members, {}, [&](Id i) {
    const Box box = tiles[size_t(i)];
    const size_t axis = widest_axis(box, tiles.dims);
    return box.lo[axis] - box.hi[axis];
  });
  return {.left = n / 2};
}

// Sieves a run by the top levels below a node, and adds the buckets that are not empty to `open`.
template <class T>
void sieve_below(const Storage& skeleton, Node& top, Rows<T> rows, size_t begin, T* out,
                 Id* numbers, std::vector<std::pair<Node*, Atlas::Run>>& open) {
  const FetchedSkeleton levels(skeleton, top, Skeleton::levels_for(2 * top.size, 1));
  const BucketOffsets offsets =
      sieve_untagged(levels, rows, out + begin * rows.dims, numbers + begin);
  for (size_t bucket = levels.buckets(); bucket-- > 0;) {
    if (offsets[bucket] == offsets[bucket + 1]) continue;
    size_t slot = levels.buckets() + bucket;
    while (!levels.node[slot]) slot /= 2;
    open.push_back({levels.node[slot], {0, begin + offsets[bucket], begin + offsets[bucket + 1]}});
  }
}

}  // namespace

std::vector<double> boxes_of_shares(Rows<double> samples, size_t count) {
  const size_t dims = samples.dims;
  std::vector<size_t> all(samples.size);
  std::iota(all.begin(), all.end(), 0);
  std::vector<double> boxes;
  std::vector<double> values;
  for (std::vector open{std::pair(std::span(all), count)}; !open.empty();) {
    Interrupt::check();
    const auto [members, shares] = open.back();
    open.pop_back();
    boxes.resize(boxes.size() + 2 * dims);
    const BoxRef box{&boxes[boxes.size() - 2 * dims], &boxes[boxes.size() - dims]};
    box.clear(dims);
    for (const size_t i : members) box.include(samples[i], dims);
    const size_t axis = widest_axis(box, dims);
    if (shares < 2 || box.lo[axis] >= box.hi[axis]) continue;

    boxes.resize(boxes.size() - 2 * dims);
    const size_t n = members.size();
    values.resize(n);
    for (size_t i = 0; i < n; ++i) values[i] = samples[members[i]][axis];
    const size_t wanted = std::min(shares, n);
    const Cut cut = cut_at(values, n * (wanted / 2) / wanted);
    std::ranges::partition(members, [&](size_t i) { return samples[i][axis] < cut.split; });
    const size_t left = std::clamp<size_t>((cut.left * wanted + n / 2) / n, 1, wanted - 1);
    open.emplace_back(members.subspan(cut.left), wanted - left);
    open.emplace_back(members.first(cut.left), left);
  }
  return boxes;
}

Atlas::Atlas(Boxes tiles, std::vector<double> period, double sphere)
    : skeleton_(tiles.dims, false),
      order_(tiles.size),
      period_(std::move(period)),
      sphere_(sphere) {
  std::iota(order_.begin(), order_.end(), 0);
  skeleton_.arena().prepare(1, 2 * tiles.size * skeleton_.node_bytes());
  const Arena::Lease allocator = skeleton_.arena().borrow();
  for (std::vector open{std::tuple(&skeleton_.root(), std::span(order_), size_t{0})};
       !open.empty();) {
    const auto [node, members, depth] = open.back();
    open.pop_back();
    *node = {.capacity = size_t(members[0]),
             .block = nullptr,
             .size = members.size(),
             .axis = Node::kLeaf,
             .unverified = 0};
    const BoxRef box = skeleton_.box(*node);
    box.clear(dims());
    for (const Id tile : members) box.enclose(box, tiles[size_t(tile)], dims());
    height_ = std::max(height_, depth);
    if (members.size() == 1) continue;
    const Plane plane = part_tiles(tiles, members, box);
    skeleton_.make_inner(*node, plane.axis, plane.split, *allocator);
    open.emplace_back(&Storage::left(*node), members.first(plane.left), depth + 1);
    open.emplace_back(&skeleton_.right(*node), members.subspan(plane.left), depth + 1);
  }
}

template <class T>
std::vector<Atlas::Run> Atlas::sieve(Rows<T> rows, T* out, Id* numbers) const {
  // Queries may lie outside the periodic box. They go where their images do, but stay as they are.
  const size_t m = dims();
  Buffer<T> wrapped(period_.empty() ? 0 : rows.size * m);
  for (size_t i = 0; i < wrapped.size(); i += m) {
    for (size_t d = 0; d < m; ++d) wrapped[i + d] = T(wrap_into(rows.data[i + d], period_[d]));
  }
  std::vector<std::pair<Node*, Run>> open;
  sieve_below(skeleton_, skeleton_.root(),
              period_.empty() ? rows : Rows<T>{wrapped.data(), rows.size, m}, 0, out, numbers,
              open);
  std::vector<Run> runs;
  while (!open.empty()) {
    const auto [node, run] = open.back();
    open.pop_back();
    if (node->is_leaf()) {
      runs.push_back({node->capacity, run.begin, run.end});
      continue;
    }
    const std::vector<T> some(out + run.begin * m, out + run.end * m);
    const std::vector<Id> their_numbers(numbers + run.begin, numbers + run.end);
    const Rows<T> again{some.data(), their_numbers.size(), m, m, 0, their_numbers.data()};
    sieve_below(skeleton_, *node, again, run.begin, out, numbers, open);
  }
  for (size_t i = 0; i < rows.size && !period_.empty(); ++i)
    std::copy_n(rows[size_t(numbers[i])], m, out + i * m);
  return runs;
}

template std::vector<Atlas::Run> Atlas::sieve(Rows<float>, float*, Id*) const;
template std::vector<Atlas::Run> Atlas::sieve(Rows<double>, double*, Id*) const;

std::vector<double> Atlas::cell_of(size_t tile) const {
  std::vector<double> corners(2 * dims(), kInfinity);
  const BoxRef cell{corners.data(), &corners[dims()]};
  for (size_t d = 0; d < dims(); ++d) {
    const bool wraps = !period_.empty() && period_[d] < kInfinity;
    cell.lo[d] = wraps ? 0 : -kInfinity;
    if (wraps) cell.hi[d] = period_[d];
  }
  const auto place = size_t(std::ranges::find(order_, Id(tile)) - order_.begin());
  for (Storage::Part part{&skeleton_.root(), 0}; !part.node->is_leaf();) {
    const Node& node = *part.node;
    const auto [left, right] = skeleton_.children(part);
    if (std::isnan(node.split)) {
      cell.clear(dims());
      break;
    }
    (place < right.offset ? cell.hi : cell.lo)[node.axis] = node.split;
    part = place < right.offset ? left : right;
  }
  return corners;
}

RowsByTile Atlas::reached(const AnyRows& centers, std::span<const double> radii, double p,
                          std::optional<size_t> home, size_t first) const {
  const size_t m = dims();
  const Minkowski metric(m, p, period_);
  // A margin for rounding and underflow, since a tile that is asked in vain does no harm.
  double slack = p < kInfinity ? std::pow(1e-300, 1 / p) : 0;
  for (const double length : period_) slack += length < kInfinity ? 1e-15 * length : 0;
  const std::vector<double> cell = home ? cell_of(*home) : std::vector<double>();
  std::vector<double> center(m);
  std::vector<const Node*> stack;
  RowsByTile found{std::vector<std::vector<Id>>(order_.size()), first};
  const auto look = [&](auto rows, auto axes) {
    for (size_t total = 0; found.end < rows.size && total < kMostReached; ++found.end) {
      const size_t row = found.end;
      double radius = radii[radii.size() == 1 ? 0 : row];
      if (radius < 0) continue;
      if (sphere_ > 0) radius = std::min(radius / sphere_, 2.0);  // no chord is longer than its arc
      radius = radius * (1 + 1e-9) + slack;
      bool stays_home = home.has_value();
      for (size_t d = 0; d < axes && home; ++d) {
        stays_home &= rows[row][d] - cell[d] > radius;
        stays_home &= cell[axes + d] - rows[row][d] > radius;
      }
      if (stays_home) continue;
      for (size_t d = 0; d < m; ++d) center[d] = wrap_into(rows[row][d], metric.period(d));
      const auto enter = [&, bound = metric.reduce(radius)](const Node& node) {
        const Box box = skeleton_.box(node);
        if (is_inverted(box, m) || min_distance(metric, center.data(), box) > bound) return false;
        if (node.is_leaf() && node.capacity != home) {
          found.rows[node.capacity].push_back(Id(row));
          ++total;
        }
        return true;
      };
      skeleton_.walk(skeleton_.root(), enter, stack);
    }
  };
  std::visit([&](auto rows) { with_dims(m, [&](auto axes) { look(rows, axes); }); }, centers);
  return found;
}

RowsByTile Atlas::met(Boxes boxes, size_t first) const {
  const std::vector<double> open_space(dims(), kInfinity);
  BoxWrapper wrap(period_.empty() ? open_space : period_);
  std::vector<const Node*> stack;
  RowsByTile found{std::vector<std::vector<Id>>(order_.size()), first};
  for (size_t total = 0; found.end < boxes.size && total < kMostReached; ++found.end) {
    const auto enter = [&, query = wrap(boxes[found.end])](const Node& node) {
      if (!overlaps(query, skeleton_.box(node), dims())) return false;
      if (node.is_leaf()) {
        found.rows[node.capacity].push_back(Id(found.end));
        ++total;
      }
      return true;
    };
    skeleton_.walk(skeleton_.root(), enter, stack);
  }
  return found;
}

std::vector<std::vector<Id>> Atlas::small_subtrees(std::span<const int64_t> sizes,
                                                   int64_t most) const {
  std::vector<int64_t> before{0};
  for (const Id tile : order_) before.push_back(before.back() + sizes[size_t(tile)]);
  std::vector<std::vector<Id>> found;
  size_t first = 0;
  skeleton_.walk(skeleton_.root(), [&](const Node& node) {
    if (!node.is_leaf() && before[first + node.size] - before[first] > most) return true;
    if (!node.is_leaf()) found.emplace_back(&order_[first], &order_[first] + node.size);
    first += node.size;
    return false;
  });
  return found;
}

}  // namespace pkd
