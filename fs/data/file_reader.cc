#include "fs/data/file_reader.h"

#include "common/runtime/coverage.h"
#include "fs/metadata/truncation.h"

namespace lhrs {
namespace {

constexpr uint64_t kMostBlocksToList = 1 << 16;

}  // namespace

// One whole block on its way. Dropping it cancels the request.
class FileReader::Fetch {
 public:
  Fetch(FileTable& table, Blocks blocks, uint64_t block)
      : table_(table), blocks_(std::move(blocks)), arrived_(table.catalog.client().runtime()) {
    ++table_.blocks_read_ahead;
    task_.spawn(run(block));
  }
  Fetch(const Fetch&) = delete;
  Fetch& operator=(const Fetch&) = delete;
  ~Fetch() { --table_.blocks_read_ahead; }

  Task<Result<Blocks::Piece>> bytes() {
    while (!bytes_) co_await arrived_.wait();
    co_return *bytes_;
  }
  bool failed() const { return bytes_ && !*bytes_; }

 private:
  Task<> run(uint64_t block) {
    bytes_.emplace(co_await blocks_.read_piece(block, 0, blocks_.block_size()));
    arrived_.notify();
  }

  FileTable& table_;
  Blocks blocks_;
  std::optional<Result<Blocks::Piece>> bytes_;
  Signal arrived_;
  Scope task_;
};

void FileReader::expect(const pb::Inode& inode) {
  FileTable& table = file_.table();
  const Blocks blocks(table.catalog.client(), file_.id(), inode);
  if (!read_ahead_ || file_.storer().has_shut_gate() || is_all_head(inode) ||
      inode.size() > blocks.block_size() / 2 ||
      table.blocks_read_ahead >= FileTable::kMostReadAhead)
    return;
  data_version_ = inode.data_version();
  ahead_[0] = std::make_shared<Fetch>(table, blocks, 0);
}

void FileReader::plan_ahead(const pb::Inode& inode, uint64_t offset, uint64_t end) {
  if (!read_ahead_) return;
  FileTable& table = file_.table();
  const Blocks blocks(table.catalog.client(), file_.id(), inode);
  const BlockMap& map = blocks.map();
  const bool may_cache = version_tells_content(inode, kNoMount) && !file_.storer().has_shut_gate();
  const uint64_t horizon = std::min(inode.size(), streams_.note(offset, end, map.block_size()));
  if (std::exchange(data_version_, inode.data_version()) != inode.data_version() || !may_cache)
    ahead_.clear();
  std::erase_if(ahead_, [&](const auto& entry) {
    return !streams_.expects(map.start_of(entry.first), map.start_of(entry.first + 1)) ||
           entry.second->failed();
  });
  if (horizon <= end || !may_cache || is_all_head(inode)) return;
  for (uint64_t block = map.block_at(offset); block < map.blocks_in(horizon); ++block) {
    if (table.blocks_read_ahead >= FileTable::kMostReadAhead) break;
    if (auto& fetch = ahead_[block]; !fetch) fetch = std::make_shared<Fetch>(table, blocks, block);
  }
  if (watch_.empty()) watch_.spawn(give_way_when_idle());
}

// Otherwise a few open files that nobody reads would use up the mount's readahead.
Task<> FileReader::give_way_when_idle() {
  FileTable& table = file_.table();
  while (!ahead_.empty()) {
    const uint64_t reads = streams_.reads();
    co_await table.catalog.client().runtime().sleep(1s);
    if (streams_.reads() != reads || table.blocks_read_ahead < FileTable::kMostReadAhead / 2)
      continue;
    ahead_.clear();
    streams_ = {};
  }
}

Task<Result<Blocks::Piece>> FileReader::read_piece(const Blocks& blocks,
                                                   std::shared_ptr<Fetch> fetch, uint64_t offset,
                                                   uint32_t length) {
  const uint32_t within = offset % blocks.block_size();
  if (fetch) {
    const auto whole = co_await fetch->bytes();
    if (whole) co_return Blocks::Piece{whole->bytes.slice(within, length), whole->newer};
    // Another part of the block may be what is damaged.
    if (!whole.is(Code::kDamaged)) co_return whole;
  }
  co_return co_await blocks.read_piece(blocks.map().block_at(offset), within, length);
}

Task<Result<Blocks::Piece>> FileReader::join_head(
    Bytes head, uint32_t room, std::optional<Task<Result<Blocks::Piece>>> beyond) {
  CO_LET(Blocks::Piece piece, beyond ? co_await *beyond : Blocks::Piece());
  if (head.size() < room || !piece.bytes.empty()) {
    const Bytes whole = Bytes::zeros(room + piece.bytes.size());
    copy_overlap(head.span(), 0, whole.span(), 0);
    copy_overlap(piece.bytes.span(), room, whole.span(), 0);
    head = whole;
  }
  piece.bytes = std::move(head);
  co_return piece;
}

Task<Result<Parts>> FileReader::read(uint64_t offset, uint64_t length) {
  Catalog& catalog = file_.table().catalog;
  CO_LET(Inode inode, co_await catalog.inode(file_.id(), Catalog::Freshness::kRecent));
  for (const IoDeadline deadline = catalog.deadline();;) {
    if (file_.misplaces_appends(inode.data)) {
      CO_TRY(co_await file_.send_delegated());
      CO_LET(inode, co_await catalog.inode(file_.id(), Catalog::Freshness::kRecent));
    }
    CO_LET(const Bytes head, offset < inode.data.head().capacity()
                                 ? co_await catalog.head_of(inode, !read_ahead_)
                                 : Bytes());
    CO_LET(Reading reading, co_await read_as_of(inode.data, head, offset, length));
    if (!reading.suspect) co_return std::move(reading.parts);
    // Only the inode tells a hole from what another mount has cut off.
    CO_LET(Inode now, co_await catalog.inode(file_.id(), Catalog::Freshness::kNow));
    if (file_.unleased && now.data.links() == 0) co_return posix(ESTALE);
    if (now.data.generation() == inode.data.generation() && now.data.size() >= inode.data.size())
      co_return std::move(reading.parts);
    reached("read repeated after a truncation");
    if (deadline.has_passed()) co_return unavailable("other mounts keep truncating the file");
    inode = std::move(now);
    ahead_.clear();
  }
}

Task<Result<FileReader::Reading>> FileReader::read_as_of(const pb::Inode& inode, const Bytes& head,
                                                         uint64_t offset, uint64_t length) {
  Catalog& catalog = file_.table().catalog;
  CO_TRY(file_.usable());
  pb::Inode seen = inode;
  file_.overlay(seen);
  const uint64_t end = std::min(offset + length, seen.size());
  if (offset >= end) co_return Reading();
  // Taken before the blocks are read, since they may be sent and dropped meanwhile.
  const Extents unsent = file_.unsent(offset, end);
  plan_ahead(inode, offset, end);
  const Blocks blocks(catalog.client(), file_.id(), inode);
  const auto piece_end = [&](uint64_t at) {
    return std::min(end, round_down(at, blocks.block_size()) + blocks.block_size());
  };
  std::vector<Task<Result<Blocks::Piece>>> reads;
  for (uint64_t at = offset; at < end; at = piece_end(at)) {
    const auto fetch = ahead_.find(blocks.map().block_at(at));
    const uint64_t from = std::clamp<uint64_t>(inode.head().capacity(), at, piece_end(at));
    std::optional<Task<Result<Blocks::Piece>>> read;
    if (from < piece_end(at)) {
      read.emplace(read_piece(blocks, fetch == ahead_.end() ? nullptr : fetch->second, from,
                              piece_end(at) - from));
    }
    reads.push_back(from == at && read
                        ? std::move(*read)
                        : join_head(head.slice(at, from - at), from - at, std::move(read)));
  }
  if (end == seen.size())
    ahead_.erase(ahead_.lower_bound(blocks.map().block_at(offset)), ahead_.end());
  // What an unfinished append has left there goes once this mount's writes are sent.
  const uint64_t kept = overtakes_append(catalog.client(), inode, seen.size()) ? inode.size() : end;
  Reading reading;
  uint64_t at = offset;
  for (Result<Blocks::Piece>& piece :
       co_await all(catalog.client().runtime(), std::move(reads), kBlocksAtOnce)) {
    CO_TRY(piece);
    Bytes bytes = piece->bytes.slice(0, kept - std::min(kept, at));
    reading.suspect |= piece->newer || at + bytes.size() < std::min(piece_end(at), inode.size());
    if (bytes.size() < piece_end(at) - at || unsent.touches(at, piece_end(at))) {
      const Bytes whole = Bytes::zeros(piece_end(at) - at);
      copy_overlap(bytes.span(), 0, whole.span(), 0);
      unsent.copy_to(whole.span(), at);
      bytes = whole;
    }
    reading.parts.push_back(std::move(bytes));
    at = piece_end(at);
  }
  co_return reading;
}

Task<Result<uint64_t>> FileReader::seek(uint64_t offset, bool to_data) {
  Catalog& catalog = file_.table().catalog;
  CO_TRY(co_await file_.flush());
  CO_LET(const Inode inode, co_await catalog.inode(file_.id(), Catalog::Freshness::kRecent));
  const uint64_t size = inode.data.size();
  if (offset >= size) co_return posix(ENXIO);
  const Blocks blocks(catalog.client(), file_.id(), inode.data);
  const uint64_t block_size = blocks.block_size();
  const uint64_t page_size = catalog.client().settings().page_size();
  // Ever wider, so that neither a long hole nor a near answer costs much.
  for (uint64_t first = blocks.map().block_at(offset), width = 2; first * block_size < size;) {
    const uint64_t end = std::min(first + width, blocks.map().blocks_in(size));
    CO_LET(const auto stored, co_await blocks.list_with_head(first, end));
    for (const auto& [block, record] : stored) {
      const uint64_t start = blocks.map().start_of(block);
      const uint64_t data_end = start + round_up(record.length, page_size);
      if (to_data && record.length > 0 && data_end > offset) co_return std::max(offset, start);
      if (!to_data && start <= offset) offset = std::max(offset, data_end);
    }
    if (!to_data && offset < end * block_size) break;
    first = end;
    width = to_data ? std::min(width * 16, kLargestFile / block_size)
                    : std::min(width * 16, kMostBlocksToList);
  }
  co_return to_data ? Result<uint64_t>(posix(ENXIO)) : std::min(offset, size);
}

}  // namespace lhrs
