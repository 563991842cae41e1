#pragma once

#include "fs/metadata/record_cache.h"
#include "fs/metadata/unsynced_writes.h"

namespace lhrs {

// How long names and attributes may lag behind other mounts.
inline constexpr Duration kCacheTime = 1s;
inline constexpr Duration kTimeTick = 10ms;

struct Inode {
  InodeId id{};
  pb::Inode data;
  Time as_of;  // it was so at this time or later
};

struct DirectoryEntry {
  std::string name;
  InodeId inode{};
  uint32_t type = 0;
};

class Operation;

// The namespace's records, through a bounded cache. A missing inode is ESTALE.
class Catalog {
 public:
  enum class Freshness : uint8_t { kAny, kRecent, kNow, kDurable };

  explicit Catalog(Client& client)
      : client_(client), transactor_(client, FileId::kNames), unsynced_(client) {}

  Client& client() const { return client_; }
  Transactor& transactor() { return transactor_; }
  UnsyncedWrites& unsynced() { return unsynced_; }
  RecordCache& cache() { return cache_; }
  // In ticks, as on a local disk, so that changes within one need not rewrite an inode.
  pb::Timestamp now() const {
    return timestamp_of(client_.runtime().wall_time() / kTimeTick.count() * kTimeTick.count());
  }

  Task<Result<Inode>> inode(InodeId id, Freshness freshness);
  Task<Result<Version>> get(Key key, bool durable = false);
  // All records under the hash 0 whose names start so.
  Task<Result<std::vector<Version>>> volume_records(std::string prefix);
  // One round trip if the inode shares its directory's bucket. The directory is refreshed too.
  Task<Result<Inode>> lookup(InodeId directory, std::string name);
  // Entries whose keys are from `from` on; `from` is left at the next page, or empty at the end.
  Task<Result<std::vector<DirectoryEntry>>> list(InodeId directory, std::string& from);
  std::optional<Inode> cached_inode(InodeId id);
  // The entry's inode, if the cache has both, and recently.
  std::optional<Inode> cached_child(InodeId directory, const DirectoryEntry& entry);

  // Runs the body, again if need be, until its changes commit or it fails on current records.
  using Body = std::function<Task<Status>(Operation&)>;
  Task<Status> run(Body body);
  // The same for a body with a result. That of the last attempt counts.
  template <class T>
  Task<Result<T>> run(std::function<Task<Result<T>>(Operation&)> body) {
    T result{};
    CO_TRY(co_await run([&](Operation& operation) -> Task<Status> {
      CO_LET(result, co_await body(operation));
      co_return Ok{};
    }));
    co_return result;
  }

 private:
  friend class Operation;
  using Cached = RecordCache::Cached;
  using Moment = RecordCache::Moment;

  Moment moment() { return cache_.moment(client_.runtime().now()); }
  const Cached* find(const std::string& name, Duration max_age = Duration::max());
  Task<Result<std::map<std::string, Version>>> remember_all(std::vector<Record> records,
                                                            Moment moment);
  Task<Status> commit(const Operation& operation);

  Client& client_;
  Transactor transactor_;
  RecordCache cache_;
  UnsyncedWrites unsynced_;
};

// One attempt at an atomic change of the namespace. The first attempt reads from the cache, since
// the commit checks everything that was read.
class Operation {
 public:
  Operation(Catalog& catalog, bool use_cache)
      : catalog_(catalog), use_cache_(use_cache), now_(catalog.now()) {
    transaction_.client = catalog.client().id();
  }

  const Client& client() const { return catalog_.client(); }
  // For reads that the commit does not check.
  Catalog& catalog() const { return catalog_; }
  const pb::Timestamp& now() const { return now_; }
  Transaction& transaction() { return transaction_; }
  // No sync waits for it, and nobody is told if a power cut undoes it.
  void mark_transient() { part_.reset(); }
  // It changes what a file holds.
  void mark_content() { part_ = UnsyncedWrites::Part::kContent; }

  Task<Result<Version>> get(Key key);
  // As get, for a record that is seldom there: the first attempt does not look.
  Task<Result<Version>> get_rare(Key key);
  // Changes to the inode are committed.
  Task<Result<pb::Inode*>> inode(InodeId id);
  Task<Result<pb::Inode*>> directory(InodeId id);
  pb::Inode& create_inode(InodeId id) { return inodes_[id]; }
  void erase_inode(InodeId id);
  void touch(pb::Inode& inode) const { *inode.mutable_mtime() = *inode.mutable_ctime() = now_; }

  Task<Result<std::optional<pb::Entry>>> entry(InodeId directory, std::string_view name);
  void put_entry(InodeId directory, std::string_view name, InodeId id, uint32_t mode);
  // Has some mount delete the blocks that the inode no longer needs.
  Task<Status> add_reclaim_job(InodeId id);

 private:
  friend class Catalog;
  // False if there is nothing to commit.
  bool finalize();

  Catalog& catalog_;
  bool use_cache_;
  bool guessed_ = false;
  std::optional<UnsyncedWrites::Part> part_ = UnsyncedWrites::Part::kRest;
  pb::Timestamp now_;
  Transaction transaction_;
  std::map<InodeId, pb::Inode> inodes_;
};

// With the links of an inode that has one name.
pb::Inode& make_inode(Operation& operation, InodeId id, uint32_t mode, uint32_t uid, uint32_t gid);
// Their values might not fit into one operation.
inline bool has_many_attributes(const pb::Inode& inode) {
  return inode.attribute_names_size() > 16;
}
// Erases the inode with its locks, and its attributes unless they are many. Those are for the
// Reclaimer.
Task<Status> erase_with_belongings(Operation& operation, InodeId id);
void make_directory(Operation& operation, InodeId id, InodeId parent, uint32_t uid, uint32_t gid);

}  // namespace lhrs
