#pragma once

#include "fs/data/extents.h"
#include "fs/data/file_storer.h"

namespace lhrs {

// The appends of one open file. Each claims its place in the inode before it is written. Those that
// were buffered do so only when they are sent, so a holder that was frozen overwrites nothing.
class Appender {
 public:
  Appender(FileTable& table, FileStorer& storer, InodeId id)
      : table_(table), catalog_(table.catalog), storer_(storer), id_(id) {}

  // They lie where they are expected to land.
  const Extents& buffered() const { return buffered_; }
  bool empty() const { return buffered_.empty(); }
  uint64_t begin() const { return begin_; }

  // Returns the offset, or nothing if the append must be stored at once.
  std::optional<uint64_t> buffer(const Bytes& bytes);
  // Returns the offset.
  Task<Result<uint64_t>> store(Bytes bytes);
  // After a failure, they stay buffered.
  Task<Status> store_buffered(FileTimes times);
  // The last attempt has timed out, and the next will go to the same place.
  bool has_claim() const { return claim_.has_value(); }
  void drop_buffered();

 private:
  struct Claim {
    uint64_t offset = 0;
    uint64_t generation = 0;
  };

  Task<Result<uint64_t>> store(Bytes bytes, FileTimes times, std::optional<Claim>& claim);
  // False if a truncation has taken the claim away.
  Task<Result<bool>> try_append(Bytes bytes, FileTimes times, std::optional<Claim>& made);

  FileTable& table_;
  Catalog& catalog_;
  Client& client_ = catalog_.client();
  FileStorer& storer_;
  InodeId id_;
  Extents buffered_;
  uint64_t begin_ = 0;
  uint64_t claimed_bytes_ = 0;  // from there on
  std::optional<Claim> claim_;
};

}  // namespace lhrs
