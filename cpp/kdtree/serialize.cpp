#include "kdtree/serialize.hpp"

#include <stdexcept>

#include "kdtree/inspect.hpp"

namespace pkd {
namespace {

constexpr size_t kSettingsWords = 7;

// A stored leaf is a checksum and then a block whose capacity is its size, made even.
Node stored_shape(const Node& leaf) {
  Node shape = leaf;
  shape.capacity = round_up(leaf.size, 2);
  return shape;
}

size_t block_words(const Storage& storage, const Node& leaf) {
  return storage.block_bytes(stored_shape(leaf)) / 8;
}

void write_leaf(const Storage& storage, const Node& node, uint64_t* out) {
  Node stored = stored_shape(node);
  stored.block = reinterpret_cast<char*>(out + 1);
  const size_t words = block_words(storage, node);
  std::memset(stored.block, 0, 8 * words);
  const Leaf from = storage.leaf(node);
  const Leaf to = storage.unverified_leaf(stored);
  std::copy_n(from.ids, node.size, to.ids);
  storage.with_precision([&]<class T>(T) {
    for (size_t d = 0; d < storage.dims() && !node.is_heavy(); ++d) {
      std::copy_n(from.column<T>(d), node.size, to.column<T>(d));
    }
  });
  *out = checksum({out + 1, words});
}

// Reports a broken invariant as damage.
template <class Check>
void check_stored(const Check& check) {
  try {
    check();
  } catch (const std::logic_error& error) {
    require_intact(false, error.what());
  }
}

class ImageBacking final : public Backing {
 public:
  ImageBacking(std::shared_ptr<void> owner, Id issued)
      : owner_(std::move(owner)), issued_(issued) {}

  void verify(const Storage& storage, const Node& leaf) const override {
    const auto* words = reinterpret_cast<const uint64_t*>(leaf.block);
    require_intact(words[-1] == checksum({words, storage.block_bytes(leaf) / 8}),
                   "a leaf fails its checksum");
    check_stored([&] { validate_leaf(storage, leaf, issued_); });
  }

 private:
  std::shared_ptr<void> owner_;
  Id issued_;
};

void read_leaf(ImageReader& reader, const StoredTree& tree, Node& node, Words& payload) {
  const Storage& storage = tree.storage;
  const size_t dims = storage.dims();
  node.size = reader.get();
  require_intact(
      node.size <= payload.size() && (node.is_heavy() || node.size <= 2 * payload.size() / dims),
      "a leaf is larger than the file");
  require_intact(node.is_heavy() == (node.size > tree.settings.balance.leaf_size),
                 "a leaf's size does not suit its kind");
  node.capacity = stored_shape(node).capacity;
  const size_t words = 1 + block_words(storage, node);
  require_intact(words <= payload.size(), "a leaf is larger than the file");
  node.block = const_cast<char*>(reinterpret_cast<const char*>(payload.data() + 1));
  node.unverified = 1;
  payload = payload.subspan(words);
  double* corners = storage.box(node).lo;
  for (size_t i = 0; i < 2 * dims; ++i) {
    corners[i] = reader.get<double>();
    const bool possible = node.size == 0 ? corners[i] == (i < dims ? kInfinity : -kInfinity)
                                         : std::isfinite(corners[i]) &&
                                               (!storage.single() || fits_float32(corners[i]));
    require_intact(possible, "a leaf's box is impossible");
  }
}

void read_nodes(ImageReader& reader, const StoredTree& tree) {
  const Storage& storage = tree.storage;
  storage.arena().prepare(1, 16 * reader.table_left());
  const Arena::Lease allocator = storage.arena().borrow();
  Words payload = reader.payload();
  std::vector<Node*> inner;
  std::vector<Node*> waiting{&storage.root()};
  while (!waiting.empty()) {
    Node& node = *waiting.back();
    waiting.pop_back();
    const uint64_t tag = reader.get();
    node.axis = int32_t(uint32_t(tag));
    require_intact(node.axis >= Node::kHeavy && node.axis < int64_t(storage.dims()),
                   "a node's axis does not exist");
    if (node.is_leaf()) {
      read_leaf(reader, tree, node, payload);
      continue;
    }
    // Each waiting node must end in a leaf, so a short table cannot ask for much memory.
    require_intact(reader.table_left() / (2 + 2 * storage.dims()) >= waiting.size() + 2,
                   "its table ends too soon");
    storage.make_inner(node, size_t(node.axis), reader.get<double>(), *allocator);
    require_intact(std::isfinite(node.split), "a split is not finite");
    node.rebuild_delay = uint32_t(tag >> 32);
    inner.push_back(&node);
    waiting.push_back(&storage.right(node));
    waiting.push_back(&Storage::left(node));
  }
  require_intact(reader.table_left() == 0 && payload.empty(), "it holds more than its nodes");
  for (size_t i = inner.size(); i-- > 0;) {
    storage.refit(*inner[i]);
    check_stored([&] { validate_inner(storage, *inner[i]); });
  }
}

}  // namespace

TreeImage::TreeImage(const Tree& tree)
    : tree_(tree), table_words_(kSettingsWords + tree.settings().period.size()) {
  const Storage& storage = tree.storage();
  storage.walk(storage.root(), [&](const Node& node) {
    table_words_ += 2 + (node.is_leaf() ? 2 * tree.dims() : 0);
    if (!node.is_leaf()) return true;
    leaves_.push_back({&node, payload_words_});
    payload_words_ += 1 + block_words(storage, node);
    return false;
  });
}

void TreeImage::write_table(ImageWriter& writer) const {
  const Tree& tree = tree_;
  const Storage& storage = tree.storage();
  const Settings& settings = tree.settings();
  writer.put(tree.dims());
  writer.put(storage.single() ? sizeof(float) : sizeof(double));
  writer.put(settings.balance.leaf_size);
  writer.put(settings.balance.alpha);
  writer.put(tree.issued());
  writer.put(tree.points_rebuilt());
  writer.put(settings.period.size());
  for (const double length : settings.period) writer.put(length);
  storage.walk(storage.root(), [&](const Node& node) {
    writer.put(uint32_t(node.axis) | (node.is_leaf() ? 0 : uint64_t{node.rebuild_delay} << 32));
    if (!node.is_leaf()) {
      writer.put(node.split);
      return true;
    }
    writer.put(node.size);
    for (const double corner : std::span(storage.box(node).lo, 2 * tree.dims())) writer.put(corner);
    return false;
  });
  writer.end_table();
}

void TreeImage::write(ImageOutput& output, Workers workers) const {
  ImageWriter writer(output, ImageKind::kKdTree, table_words_, payload_words_);
  write_table(writer);
  const size_t threads = workers.threads(tree_.size(), kSweepGrain);
  for (std::span rest(leaves_); !rest.empty();) {
    const size_t start = rest[0].offset;
    const auto later = std::ranges::partition_point(
        rest, [&](Storage::Part leaf) { return leaf.offset - start < output.piece_words(); });
    const std::span piece(rest.begin(), later);
    rest = rest.subspan(piece.size());
    uint64_t* const out = output.next((rest.empty() ? payload_words_ : rest[0].offset) - start);
    parallel_blocks(piece.size(), kSweepLeaves, threads,
                    [&](size_t begin, size_t end, size_t /*thread*/) {
                      for (const auto [leaf, offset] : piece.subspan(begin, end - begin))
                        write_leaf(tree_.storage(), *leaf, out + (offset - start));
                    });
  }
  writer.finish();
}

StoredTree read_image(std::span<const uint8_t> bytes, std::shared_ptr<void> owner) {
  ImageReader reader(bytes, ImageKind::kKdTree);
  const size_t dims = reader.get();
  const size_t precision = reader.get();
  require_intact(dims > 0 && dims <= std::min(reader.table_left(), kMaxDims),
                 "its dimension is impossible");
  require_intact(precision == sizeof(float) || precision == sizeof(double),
                 "its precision is unknown");
  StoredTree tree{Storage(dims, precision == sizeof(float)),
                  {{reader.get(), reader.get<double>()}, {}},
                  reader.get<Id>(),
                  reader.get()};
  const Balance balance = tree.settings.balance;
  require_intact(balance.leaf_size > 0 && balance.leaf_size <= Settings::kMaxLeafSize &&
                     balance.alpha >= 0 && balance.alpha <= 0.5,
                 "its settings are out of range");
  std::vector<double>& period = tree.settings.period;
  const size_t periodic = reader.get();
  require_intact(periodic == 0 || periodic == dims, "its periodic box has the wrong dimension");
  while (period.size() < periodic) period.push_back(reader.get<double>());

  read_nodes(reader, tree);
  require_intact(tree.issued >= Id(tree.storage.size()), "it has more points than ids");
  const Box bounds = tree.storage.box(tree.storage.root());
  for (size_t d = 0; d < periodic; ++d) {
    require_intact(
        period[d] == kInfinity || (period[d] > 0 && bounds.lo[d] >= 0 && bounds.hi[d] < period[d]),
        "its points leave its periodic box");
  }
  tree.storage.backing = std::make_unique<ImageBacking>(std::move(owner), tree.issued);
  return tree;
}

}  // namespace pkd
