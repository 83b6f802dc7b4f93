// 2-D DBSCAN on the modules. Cells are hashed to modules, heavy ones in pieces. Whenever two pieces
// must meet, the host pulls one and pushes it to the other's module; it is the lighter of the two,
// or one too light to be all core, so no module is sent more than a multiple of what it holds.

#include "base/columns.hpp"
#include "cluster/emptiness.hpp"
#include "geometry/coordinate_checks.hpp"
#include "geometry/metric.hpp"
#include "pim/cluster/clustering.hpp"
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

// Keeps the points that a bit mask marks as core.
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
    module.store.put(key, cores);
  }
}

enum class Question : uint8_t { kWeigh, kTouch };

// kWeigh replies with the weight near each visitor; kTouch, with whether any is near at all.
template <Question Asked>
void meet(Module& module) {
  const auto eps = module.inbox.get<double>();
  EmptinessCheck check(eps);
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
        if (residents.squared_distance(r, visitors.x[v], visitors.y[v]) <= eps * eps)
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
  double corners[4];
  size_t cores = 0;

  [[nodiscard]] Box box() const { return {corners, corners + 2}; }
};

struct Meeting {
  size_t visitor;
  size_t resident;
};

class PimDbscan {
 public:
  PimDbscan(Memory& memory, Rows<double> points, const DbscanOptions& options)
      : memory_(memory),
        options_(options),
        grid_(points, options.eps, 1),
        core_(points.size),
        sets_(grid_.cells(), 1) {}

  Clustering run() {
    distribute();
    mark_cores();
    connect_cells();
    return label();
  }

 private:
  static Word key(size_t piece) { return piece + 1; }
  [[nodiscard]] size_t module_of(size_t piece) const { return memory_.module_of(key(piece)); }
  [[nodiscard]] double weight(size_t at) const {
    return options_.weights.empty() ? 1 : options_.weights[size_t(grid_.ids[at])];
  }

  void distribute() {
    const size_t n = core_.size();
    const size_t limit =
        std::max(kLeastPiece, n / (memory_.modules() * size_t(std::bit_width(memory_.modules()))));
    for (size_t cell = 0; cell < grid_.cells(); ++cell) {
      first_piece_.push_back(pieces_.size());
      divide(cell, grid_.begin(cell), grid_.end(cell), limit);
    }
    first_piece_.push_back(pieces_.size());
    Patches patches(memory_);
    for (size_t i = 0; i < pieces_.size(); ++i) {
      const Piece& piece = pieces_[i];
      Message record;
      put_points(record, grid_.points(piece.begin, piece.begin + piece.size));
      for (size_t j = 0; j < piece.size && !options_.weights.empty(); ++j)
        record.put(weight(piece.begin + j));
      patches.put(module_of(i), key(i), record);
    }
    memory_.add_cpu_work(2 * n);
    patches.send();
    // From here on, the host sees coordinates only when it pulls them.
    grid_.x = {};
    grid_.y = {};
  }

  // Halves a cell on its wider axis until each piece is within the limit.
  void divide(size_t cell, size_t begin, size_t end, size_t limit) {
    const auto [x_lo, x_hi] = extent(&grid_.x[begin], end - begin);
    const auto [y_lo, y_hi] = extent(&grid_.y[begin], end - begin);
    if (end - begin <= limit)
      return pieces_.push_back({cell, begin, end - begin, {x_lo, y_lo, x_hi, y_hi}});
    std::vector<std::tuple<double, double, Id>> points;
    const bool wide = x_hi - x_lo >= y_hi - y_lo;
    const Buffer<double>& major = wide ? grid_.x : grid_.y;
    const Buffer<double>& minor = wide ? grid_.y : grid_.x;
    for (size_t at = begin; at < end; ++at)
      points.emplace_back(major[at], minor[at], grid_.ids[at]);
    std::ranges::sort(points);
    for (size_t at = begin; at < end; ++at)
      std::tie(major[at], minor[at], grid_.ids[at]) = points[at - begin];
    memory_.add_cpu_work(end - begin);
    divide(cell, begin, (begin + end) / 2, limit);
    divide(cell, (begin + end) / 2, end, limit);
  }

  // Calls f(a, b, gap) for the pieces of two cells whose boxes are within eps.
  template <class F>
  void for_each_close_pair(size_t first, size_t second, const F& f) const {
    for (size_t a = first_piece_[first]; a < first_piece_[first + 1]; ++a) {
      for (size_t b = first_piece_[second]; b < first_piece_[second + 1]; ++b) {
        const double gap = min_distance(Euclidean<2>(2), pieces_[a].box(), pieces_[b].box());
        if (gap <= options_.eps * options_.eps) f(a, b, gap);
      }
      memory_.add_cpu_work(first_piece_[second + 1] - first_piece_[second]);
    }
  }

  template <class F>
  void for_each_neighbour(const F& f) const {
    grid_.for_each_cell(1, [&](size_t cell, const Grid::Neighbours& around, size_t /*thread*/) {
      for (const auto& [first, last] : around) {
        for (size_t other = first; other < last; ++other) f(cell, other);
      }
    });
  }

  // The points that the modules now hold for each visitor, pulled once however many want them.
  Mail pull(const std::vector<Meeting>& meetings) {
    Mail mail = memory_.mail();
    std::vector<bool> asked(pieces_.size());
    for (const Meeting& meeting : meetings) {
      if (!asked[meeting.visitor]) mail[module_of(meeting.visitor)].put(key(meeting.visitor));
      asked[meeting.visitor] = true;
    }
    const Mail replies = memory_.round(send_points, mail);
    Mail pulled(pieces_.size());
    for (size_t module = 0; module < mail.size(); ++module) {
      Reader reply(replies[module]);
      for (const Word asked_key : mail[module])
        put_points(pulled[asked_key - 1], get_points(reply));
    }
    return pulled;
  }

  template <class Hear>
  void push(Program program, const std::vector<Meeting>& meetings, const Mail& visitors,
            const Hear& hear) {
    Mail mail = memory_.mail();
    for (const auto [visitor, resident] : meetings) {
      Message& inbox = mail[module_of(resident)];
      if (inbox.empty()) inbox.put(options_.eps);
      inbox.put(key(resident));
      inbox.put_all(visitors[visitor].data(), visitors[visitor].size());
    }
    const Mail replies = memory_.round(program, mail);
    std::vector<Reader> answers = readers(replies);
    for (const Meeting& meeting : meetings) hear(meeting, answers[module_of(meeting.resident)]);
    memory_.add_cpu_work(meetings.size());
  }

  void mark_cores() {
    const bool monotonic = options_.monotonic();
    std::vector<double> sums(core_.size());
    std::vector<bool> light(grid_.cells());
    for (size_t cell = 0; cell < grid_.cells(); ++cell) {
      double own = 0;
      for (size_t at = grid_.begin(cell); at < grid_.end(cell); ++at) own += weight(at);
      std::fill(sums.data() + grid_.begin(cell), sums.data() + grid_.end(cell), own);
      light[cell] = !monotonic || own < options_.min_samples;
    }
    for_each_neighbour([&](size_t cell, size_t other) {
      if (light[cell] && other != cell)
        for_each_close_pair(cell, other,
                            [&](size_t a, size_t b, double) { light_meetings_.push_back({a, b}); });
    });
    light_points_ = pull(light_meetings_);
    push(meet<Question::kWeigh>, light_meetings_, light_points_,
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
      if (piece.cores == piece.size && options_.weights.empty()) continue;
      mail[module_of(i)].put(key(i));
      mail[module_of(i)].put_all(mask.data(), mask.size());
    }
    memory_.round(keep_cores, mail);
  }

  // Two heavy cells have many pairs of pieces. The closest go first, and twice as many each round
  // while the cells are still apart.
  void connect_cells() {
    struct Candidate {
      size_t turn;
      Meeting meeting;
    };
    std::vector<Candidate> candidates;
    std::vector<std::tuple<double, size_t, size_t>> close;
    for_each_neighbour([&](size_t cell, size_t other) {
      if (other >= cell) return;
      close.clear();
      for_each_close_pair(cell, other, [&](size_t a, size_t b, double gap) {
        if (pieces_[a].cores > pieces_[b].cores) std::swap(a, b);
        if (pieces_[a].cores > 0) close.emplace_back(gap, a, b);
      });
      std::ranges::sort(close);
      for (size_t turn = 0; turn < close.size(); ++turn)
        candidates.push_back({turn, {std::get<1>(close[turn]), std::get<2>(close[turn])}});
    });
    for (size_t turns = 1; !candidates.empty(); turns *= 2) {
      std::vector<Meeting> meetings;
      std::erase_if(candidates, [&](const Candidate& next) {
        if (sets_.joined(pieces_[next.meeting.visitor].cell, pieces_[next.meeting.resident].cell))
          return true;
        if (next.turn < turns) meetings.push_back(next.meeting);
        return next.turn < turns;
      });
      push(meet<Question::kTouch>, meetings, pull(meetings), [&](Meeting meeting, Reader& reply) {
        if (reply.get()) sets_.unite(pieces_[meeting.visitor].cell, pieces_[meeting.resident].cell);
      });
    }
  }

  Clustering label() {
    std::vector<Id> labels(grid_.cells(), kNoise);
    const auto lower = [](Id& label, Id other) {
      label = Id(std::min(uint64_t(label), uint64_t(other)));
    };
    for (const Piece& piece : pieces_) {
      for (size_t at = piece.begin; at < piece.begin + piece.size; ++at)
        lower(labels[piece.cell], core_[at] ? grid_.ids[at] : kNoise);
    }
    number_clusters(sets_, labels, 1);
    Clustering result(core_.size());
    for (const Piece& piece : pieces_) {
      for (size_t at = piece.begin; at < piece.begin + piece.size; ++at)
        result.set(grid_.ids[at], labels[piece.cell], core_[at]);
    }
    memory_.add_cpu_work(core_.size() + grid_.cells());

    // Border points lie in light cells, and the modules now hold only core points.
    std::erase_if(light_meetings_, [&](Meeting meeting) {
      const Piece& visitor = pieces_[meeting.visitor];
      return visitor.cores == visitor.size || pieces_[meeting.resident].cores == 0 ||
             uint64_t(labels[pieces_[meeting.resident].cell]) >= uint64_t(labels[visitor.cell]);
    });
    push(meet<Question::kWeigh>, light_meetings_, light_points_,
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
  Grid grid_;
  std::vector<bool> core_;
  UnionFind sets_;
  std::vector<Piece> pieces_;
  std::vector<size_t> first_piece_;  // of each cell
  std::vector<Meeting> light_meetings_;
  Mail light_points_;
};

}  // namespace

Clustering dbscan(std::shared_ptr<Machine> machine, Rows<double> points,
                  const DbscanOptions& options, Workers workers) {
  require_finite(points, "X", workers);
  if (!options.suits_grid(points.dims)) {
    throw std::invalid_argument("on the PIM backend, DBSCAN needs eps between 1e-150 and 1e150");
  }
  Memory memory(std::move(machine));
  memory.workers = workers;
  return PimDbscan(memory, points, options).run();
}

}  // namespace pkd::pim
