// 2-D DBSCAN on the modules. Cells are hashed to modules, heavy ones in pieces. Whenever two pieces
// must meet, the host pulls one and pushes it to the other's module; it is the lighter of the two,
// or one too light to be all core, so no module is sent more than a multiple of what it holds.

#include <map>
#include <set>
#include <tuple>

#include "base/columns.hpp"
#include "cluster/dbscan/emptiness.hpp"
#include "geometry/coordinate_checks.hpp"
#include "geometry/metric.hpp"
#include "pim/cluster/clustering.hpp"
#include "pim/machine/components.hpp"
#include "pim/machine/record_patches.hpp"

namespace pkd::pim {
namespace {

constexpr size_t kLeastPiece = 32;  // points; a smaller piece is mostly its header

// A piece's record is its size, its xs, its ys, and its weights if there are any.
PlanePoints get_points(Reader& reader) {
  const size_t size = reader.get();
  return {reader.get_all<double>(size).data(), reader.get_all<double>(size).data(), size};
}

void put_points(Message& message, PlanePoints points) {
  message.put(points.size);
  message.put_all(points.x, points.size);
  message.put_all(points.y, points.size);
}

void send_points(Module& module) {
  while (!module.inbox.done()) {
    Reader record = module.store.find(module.inbox.get());
    const PlanePoints points = get_points(record);
    put_points(module.reply, points);
    module.work += points.size;
  }
}

constexpr Word kCoresOnly = Word{1} << 63;  // in a key: only the core points of the piece

// Copies the points that a bit mask marks as core.
void keep_cores(Module& module) {
  while (!module.inbox.done()) {
    const Word key = module.inbox.get();
    Reader record = module.store.find(key);
    const PlanePoints points = get_points(record);
    const WordSpan mask = module.inbox.get_all(ceil_div(points.size, 64));
    std::vector<double> x;
    std::vector<double> y;
    for (size_t i = 0; i < points.size; ++i, ++module.work) {
      if (!(mask[i / 64] >> i % 64 & 1)) continue;
      x.push_back(points.x[i]);
      y.push_back(points.y[i]);
    }
    Message cores;
    put_points(cores, {x.data(), y.data(), x.size()});
    module.write(key | kCoresOnly, cores);
  }
}

enum class Question : uint8_t { kWeigh, kTouch };

// kWeigh replies with the weight near each visitor; kTouch, with whether any is near at all.
template <Question Asked>
void meet(Module& module) {
  const auto squared_eps = module.inbox.get<double>();
  EmptinessCheck check(squared_eps);
  while (!module.inbox.done()) {
    Reader record = module.store.find(module.inbox.get());
    const PlanePoints residents = get_points(record);
    const std::span<const double> weights = record.get_all<double>(record.left());
    const PlanePoints visitors = get_points(module.inbox);
    if constexpr (Asked == Question::kTouch) {
      module.reply.put(Word{check.touch(visitors, residents)});
      module.work += visitors.size + residents.size + std::exchange(check.work, 0);
      continue;
    }
    for (size_t v = 0; v < visitors.size; ++v) {
      double sum = 0;
      for (size_t r = 0; r < residents.size; ++r, ++module.work) {
        if (residents.squared_distance(r, visitors.x[v], visitors.y[v]) <= squared_eps)
          sum += weights.empty() ? 1 : weights[r];
      }
      module.reply.put(sum);
    }
  }
}

// What the host keeps of a cell, or of a part of a heavy one.
struct Piece {
  size_t cell;
  size_t begin;  // its points' places in the grid's order
  size_t size;
  size_t cores = 0;
};

// Halving a cell makes a tree, whose leaves are its pieces. A left child follows its parent.
struct Region {
  double corners[4];
  size_t size;
  size_t piece;      // the first below it
  size_t right = 0;  // 0 for a piece
  bool has_cores = false;

  [[nodiscard]] Box box() const { return {corners, corners + 2}; }
};

struct Meeting {
  size_t visitor;
  size_t resident;
};

class PimDbscan {
 public:
  PimDbscan(Memory& memory, Rows<double> points, const DbscanOptions& options)
      : memory_(memory), options_(options), grid_(points, options.eps, 1), core_(points.size) {
    memory_.add_cpu_work(radix_sort_steps(points.size, grid_.key_bits()));
    distribute();
  }

  Clustering run(const std::shared_ptr<Machine>& machine) {
    mark_cores();
    return label(connected_components(machine, grid_.cells(), cell_graph(), memory_.workers));
  }

 private:
  enum class Among : uint8_t { kAll, kCores };

  [[nodiscard]] Word key(size_t piece, Among among = Among::kAll) const {
    const bool same = pieces_[piece].cores == pieces_[piece].size && options_.weights.empty();
    return (piece + 1) | (among == Among::kAll || same ? 0 : kCoresOnly);
  }
  [[nodiscard]] size_t module_of(size_t piece) const { return memory_.module_of(key(piece)); }
  [[nodiscard]] double weight(size_t at) const {
    return options_.weights.empty() ? 1 : options_.weights[size_t(grid_.ids[at])];
  }

  void distribute() {
    const size_t n = core_.size();
    const size_t limit =
        std::max(kLeastPiece, n / (memory_.modules() * size_t(std::bit_width(memory_.modules()))));
    for (size_t cell = 0; cell < grid_.cells(); ++cell) {
      roots_.push_back(regions_.size());
      divide(cell, grid_.begin(cell), grid_.end(cell), limit);
    }
    Patches patches(memory_);
    for (size_t i = 0; i < pieces_.size(); ++i) {
      const Piece& piece = pieces_[i];
      Message record;
      put_points(record, grid_.points(piece.begin, piece.begin + piece.size));
      for (size_t j = 0; j < piece.size && !options_.weights.empty(); ++j)
        record.put(weight(piece.begin + j));
      patches.put(module_of(i), key(i), record);
    }
    memory_.add_cpu_work(n);
    patches.send();
    // From here on, the host sees coordinates only when it pulls them.
    grid_.x = {};
    grid_.y = {};
  }

  // Halves a cell on its wider axis until each piece is within the limit.
  void divide(size_t cell, size_t begin, size_t end, size_t limit) {
    const auto [x_lo, x_hi] = extent(&grid_.x[begin], end - begin);
    const auto [y_lo, y_hi] = extent(&grid_.y[begin], end - begin);
    const size_t region = regions_.size();
    regions_.push_back({{x_lo, y_lo, x_hi, y_hi}, end - begin, pieces_.size()});
    if (end - begin <= limit) return pieces_.push_back({cell, begin, end - begin});
    std::vector<std::tuple<double, double, Id>> points;
    const bool wide = x_hi - x_lo >= y_hi - y_lo;
    const Buffer<double>& major = wide ? grid_.x : grid_.y;
    const Buffer<double>& minor = wide ? grid_.y : grid_.x;
    for (size_t at = begin; at < end; ++at)
      points.emplace_back(major[at], minor[at], grid_.ids[at]);
    std::ranges::nth_element(points, points.begin() + ptrdiff_t(points.size() / 2));
    memory_.add_cpu_work(selection_steps(points.size()));
    for (size_t at = begin; at < end; ++at)
      std::tie(major[at], minor[at], grid_.ids[at]) = points[at - begin];
    divide(cell, begin, (begin + end) / 2, limit);
    regions_[region].right = regions_.size();
    divide(cell, (begin + end) / 2, end, limit);
  }

  // The pairs of regions that a search of two cells has yet to open, the closest last.
  using OpenPairs = std::vector<std::pair<size_t, size_t>>;

  // Goes on to the next pair of pieces whose boxes are within eps. Two heavy cells have far too
  // many such pairs to list, and mostly need only the first.
  std::optional<Meeting> next_close_pair(OpenPairs& open, Among among) const {
    const auto gap = [&](std::pair<size_t, size_t> pair) {
      return min_distance(Euclidean<2>(2), regions_[pair.first].box(), regions_[pair.second].box());
    };
    while (!open.empty()) {
      const auto [a, b] = open.back();
      open.pop_back();
      memory_.add_cpu_work(1);
      const Region& first = regions_[a];
      const Region& second = regions_[b];
      if (among == Among::kCores && !(first.has_cores && second.has_cores)) continue;
      if (gap({a, b}) > squared_eps_) continue;
      if (!first.right && !second.right) return Meeting{first.piece, second.piece};
      const bool splits_first = first.size >= second.size;
      std::pair near = splits_first ? std::pair(a + 1, b) : std::pair(a, b + 1);
      std::pair far = splits_first ? std::pair(first.right, b) : std::pair(a, second.right);
      if (gap(far) < gap(near)) std::swap(near, far);
      open.insert(open.end(), {far, near});
    }
    return std::nullopt;
  }

  template <class F>
  void for_each_neighbor(const F& f) const {
    grid_.for_each_cell(1, [&](size_t cell, const Grid::Neighbors& around, size_t /*thread*/) {
      for (const auto& [first, last] : around) {
        for (size_t other = first; other < last; ++other) f(cell, other);
      }
    });
  }

  // Each visitor is pulled once for as many meetings as the host has room for; a piece too large
  // for that room goes alone.
  template <class Hear>
  void hold(Program program, std::span<const Meeting> meetings, Among visitors, Among residents,
            const Hear& hear) {
    while (!meetings.empty()) {
      std::map<size_t, WordSpan> pulled;
      Mail mail = memory_.mail();
      size_t count = 0;
      size_t words = 0;
      for (; count < meetings.size(); ++count) {
        const size_t piece = meetings[count].visitor;
        if (pulled.contains(piece)) continue;
        const size_t more =
            1 + 2 * (visitors == Among::kAll ? pieces_[piece].size : pieces_[piece].cores);
        if (count > 0 && words + more > memory_.config().host_words) break;
        words += more;
        pulled[piece] = {};
        mail[module_of(piece)].put(key(piece, visitors));
      }
      memory_.note_held(words);
      const Mail points = memory_.round(send_points, mail);
      for (size_t module = 0; module < mail.size(); ++module) {
        Reader reply(points[module]);
        for (const Word asked : mail[module])
          pulled[(asked & ~kCoresOnly) - 1] = reply.get_all(1 + 2 * Reader(reply).get());
      }

      mail = memory_.mail();
      for (const auto [visitor, resident] : meetings.first(count)) {
        Message& inbox = mail[module_of(resident)];
        if (inbox.empty()) inbox.put(squared_eps_);
        inbox.put(key(resident, residents));
        inbox.put_all(pulled[visitor].data(), pulled[visitor].size());
      }
      const Mail replies = memory_.round(program, mail);
      std::vector<Reader> answers = readers(replies);
      for (const Meeting& meeting : meetings.first(count))
        hear(meeting, answers[module_of(meeting.resident)]);
      memory_.add_cpu_work(count);
      meetings = meetings.subspan(count);
    }
  }

  void mark_cores() {
    const Phase phase = memory_.phase("core marking");
    const bool monotonic = options_.monotonic();
    std::vector<double> sums(core_.size());
    std::vector<bool> light(grid_.cells());
    for (size_t cell = 0; cell < grid_.cells(); ++cell) {
      double own = 0;
      for (size_t at = grid_.begin(cell); at < grid_.end(cell); ++at) own += weight(at);
      std::fill(sums.data() + grid_.begin(cell), sums.data() + grid_.end(cell), own);
      light[cell] = !monotonic || own < options_.min_samples;
    }
    for_each_neighbor([&](size_t cell, size_t other) {
      if (!light[cell] || other == cell) return;
      OpenPairs open{{roots_[cell], roots_[other]}};
      while (const auto meeting = next_close_pair(open, Among::kAll))
        light_meetings_.push_back(*meeting);
    });
    hold(meet<Question::kWeigh>, light_meetings_, Among::kAll, Among::kAll,
         [&](Meeting meeting, Reader& reply) {
           for (size_t i = 0; i < pieces_[meeting.visitor].size; ++i)
             sums[pieces_[meeting.visitor].begin + i] += reply.get<double>();
         });

    Mail mail = memory_.mail();
    for (size_t i = 0; i < pieces_.size(); ++i) {
      Piece& piece = pieces_[i];
      std::vector<Word> mask(ceil_div(piece.size, 64));
      for (size_t j = 0; j < piece.size; ++j) {
        const bool core = core_[piece.begin + j] = sums[piece.begin + j] >= options_.min_samples;
        mask[j / 64] |= Word{core} << j % 64;
        piece.cores += core;
      }
      if (piece.cores == 0 || key(i, Among::kCores) == key(i)) continue;
      mail[module_of(i)].put(key(i));
      mail[module_of(i)].put_all(mask.data(), mask.size());
    }
    memory_.round(keep_cores, mail);
    for (size_t i = regions_.size(); i-- > 0;) {
      Region& region = regions_[i];
      region.has_cores = region.right
                             ? regions_[i + 1].has_cores || regions_[region.right].has_cores
                             : pieces_[region.piece].cores > 0;
    }
  }

  // Two heavy cells have many pairs of pieces. The closest go first, and twice as many each round
  // while the cells are still apart.
  std::vector<Edge> cell_graph() {
    const Phase phase = memory_.phase("cell graph");
    std::set<Edge> edges;
    const auto edge_of = [&](Meeting meeting) {
      return Edge(std::minmax(pieces_[meeting.visitor].cell, pieces_[meeting.resident].cell));
    };
    std::vector<std::pair<Edge, OpenPairs>> apart;
    for_each_neighbor([&](size_t cell, size_t other) {
      if (other < cell) apart.push_back({{other, cell}, {{roots_[cell], roots_[other]}}});
    });
    for (size_t turns = 1; !apart.empty(); turns *= 2) {
      std::vector<Meeting> meetings;
      std::erase_if(apart, [&](auto& cells) {
        for (size_t turn = 0; turn < turns && !edges.contains(cells.first); ++turn) {
          std::optional<Meeting> next = next_close_pair(cells.second, Among::kCores);
          if (!next) return true;
          if (pieces_[next->visitor].cores > pieces_[next->resident].cores)
            std::swap(next->visitor, next->resident);
          meetings.push_back(*next);
        }
        return cells.second.empty() || edges.contains(cells.first);
      });
      hold(meet<Question::kTouch>, meetings, Among::kCores, Among::kCores,
           [&](Meeting meeting, Reader& reply) {
             if (reply.get()) edges.insert(edge_of(meeting));
           });
    }
    return {edges.begin(), edges.end()};
  }

  Clustering label(std::span<const size_t> components) {
    const Phase phase = memory_.phase("border points");
    const UnionFind sets(grid_.cells(), 1);
    for (size_t cell = 0; cell < grid_.cells(); ++cell) sets.unite(cell, components[cell]);
    std::vector<Id> labels(grid_.cells(), kNoise);
    const auto lower = [](Id& label, Id other) {
      label = Id(std::min(uint64_t(label), uint64_t(other)));
    };
    for (const Piece& piece : pieces_) {
      for (size_t at = piece.begin; at < piece.begin + piece.size; ++at)
        lower(labels[piece.cell], core_[at] ? grid_.ids[at] : kNoise);
    }
    number_cells(sets, labels, 1);
    Clustering result(core_.size());
    for (const Piece& piece : pieces_) {
      for (size_t at = piece.begin; at < piece.begin + piece.size; ++at)
        result.set(grid_.ids[at], labels[piece.cell], core_[at]);
    }
    memory_.add_cpu_work(core_.size() + grid_.cells());

    // Border points lie in light cells.
    std::erase_if(light_meetings_, [&](Meeting meeting) {
      const Piece& visitor = pieces_[meeting.visitor];
      return visitor.cores == visitor.size || pieces_[meeting.resident].cores == 0 ||
             uint64_t(labels[pieces_[meeting.resident].cell]) >= uint64_t(labels[visitor.cell]);
    });
    hold(meet<Question::kWeigh>, light_meetings_, Among::kAll, Among::kCores,
         [&](Meeting meeting, Reader& reply) {
           const Piece& visitor = pieces_[meeting.visitor];
           for (size_t at = visitor.begin; at < visitor.begin + visitor.size; ++at) {
             if (reply.get<double>() > 0 && !core_[at])
               lower(result.labels[size_t(grid_.ids[at])], labels[pieces_[meeting.resident].cell]);
           }
         });
    return result;
  }

  Memory& memory_;
  const DbscanOptions& options_;
  double squared_eps_ = options_.squared_eps();
  Grid grid_;
  std::vector<bool> core_;
  std::vector<Piece> pieces_;
  std::vector<Region> regions_;
  std::vector<size_t> roots_;  // each cell's region
  CheckedVector<Meeting> light_meetings_;
};

}  // namespace

Clustering dbscan(const std::shared_ptr<Machine>& machine, Rows<double> points,
                  const DbscanOptions& options, Workers workers) {
  require_finite(points, "X", workers);
  if (!options.suits_grid(points.dims)) {
    throw std::invalid_argument("on the PIM backend, DBSCAN needs eps between 1e-150 and 1e150");
  }
  Memory memory(machine);
  memory.workers = workers;
  std::optional<PimDbscan> steps;
  {
    const Phase phase = memory.phase("grid");
    steps.emplace(memory, points, options);
  }
  return steps->run(machine);
}

}  // namespace pkd::pim
