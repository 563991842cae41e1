#pragma once

#include "fs/metadata/committer.h"
#include "fs/metadata/delegation/recaller.h"

namespace lhrs {

// How long names and attributes may lag behind other mounts.
inline constexpr Duration kCacheTime = 1s;
inline constexpr Duration kTimeTick = 10ms;

struct Inode {
  InodeId id{};
  pb::Inode data;
  Time as_of;  // it was so at this time or later
};

// ESTALE if it is not there.
Result<Inode> inode_in(const Version& version, Time as_of);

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
  Delegations& delegations() { return delegations_; }
  Committer& committer() { return committer_; }
  // In ticks, as on a local disk, so that changes within one need not rewrite an inode.
  pb::Timestamp now() const {
    return timestamp_of(client_.runtime().wall_time() / kTimeTick.count() * kTimeTick.count());
  }

  // From `kNow` on, it has what another mount has buffered too.
  Task<Result<Inode>> inode(InodeId id, Freshness freshness);
  // Reads inodes of one hash into the cache.
  Task<Status> refresh(std::vector<InodeId> ids);
  // Ends another mount's delegation of the inode, if there is one.
  Task<Status> recall(InodeId id);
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
  // With the changes that are queued.
  std::optional<Cached> find(const Key& key, Duration max_age = Duration::max());
  Version remember(Version version, Moment sent);
  // True if the inode had to be recalled, so that all must be read again.
  Task<Result<bool>> recall_to_read(const Version& inode, Time as_of);
  Task<Result<std::map<std::string, Version>>> read_in(InodeId directory, pb::Read request,
                                                       bool& more);
  Task<Result<Inode>> child_of(const Version& entry, const Version& followed, Time as_of);
  Task<Result<std::map<std::string, Version>>> remember_all(std::vector<Record> records,
                                                            Moment moment);

  Client& client_;
  Transactor transactor_;
  RecordCache cache_;
  UnsyncedWrites unsynced_;
  Delegations delegations_{client_, transactor_};
  Recaller recaller_{client_, transactor_, delegations_.contention()};
  Committer committer_{client_, transactor_, cache_, unsynced_, delegations_};
};

}  // namespace lhrs
