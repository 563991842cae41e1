#pragma once

#include "fs/metadata/committer.h"
#include "fs/metadata/delegation/io_deadline.h"
#include "fs/metadata/head_cache.h"
#include "fs/metadata/quota/quotas.h"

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

class Operation;

// The namespace's records, through a bounded cache. A missing inode is ESTALE.
class Catalog {
 public:
  enum class Freshness : uint8_t { kAny, kRecent, kNow, kDurable };
  enum class Reading : uint8_t { kPlain, kWithHeads, kDurable };
  using Versions = std::map<std::string, Version>;
  using Cached = RecordCache::Cached;

  explicit Catalog(Client& client)
      : client_(client), transactor_(client, FileId::kNames), unsynced_(client) {}

  Client& client() const { return client_; }
  Transactor& transactor() { return transactor_; }
  UnsyncedWrites& unsynced() { return unsynced_; }
  RecordCache& cache() { return cache_; }
  Delegations& delegations() { return delegations_; }
  Committer& committer() { return committer_; }
  Recaller& recaller() { return recaller_; }
  IoDeadline deadline() const { return {client_, recaller_}; }
  HeadCache& heads() { return heads_; }
  Quotas& quotas() { return quotas_; }

  // Programs cannot change anything through the mount.
  bool read_only = false;
  // For a mount that may not clean up after the dead: another has been silent for long enough.
  std::function<bool(uint64_t mount)> counts_as_dead;
  // In ticks, as on a local disk, so that changes within one need not rewrite an inode.
  pb::Timestamp now() const {
    return timestamp_of(client_.runtime().wall_time() / kTimeTick.count() * kTimeTick.count());
  }

  // From `kNow` on, it has what another mount has buffered too.
  Task<Result<Inode>> inode(InodeId id, Freshness freshness, bool with_head = false);
  // In one read, so they must have one hash. It fills the cache, and recalls nothing.
  Task<Result<std::vector<Version>>> read_inodes(std::vector<InodeId> ids, Reading reading);
  // Inodes, their heads and their entries, under a read lease if the bucket grants one. Otherwise
  // the same.
  Task<Status> read_ahead(uint64_t hash, std::vector<std::string> names);
  // The inode is left at the version that the head belongs to. With `ask`, the cache does not do.
  Task<Result<Bytes>> head_of(Inode& inode, bool ask = false);
  // Ends another mount's delegation of the inode, if there is one.
  Task<Status> recall(InodeId id);
  Task<Result<Version>> get(Key key, bool durable = false);
  // All records under that hash whose names start so.
  Task<Result<std::vector<Version>>> records_under(Key prefix);
  // Entries of a directory or shard, with its inode and those that they name in its bucket. It
  // has what another mount has buffered too. `more` if the request's limit has cut it short.
  Task<Result<Versions>> read_in(InodeId directory, pb::Read request, bool& more);

  // With the changes that are queued.
  std::optional<Cached> find(const Key& key, Duration max_age = Duration::max());
  std::optional<Inode> cached_inode(InodeId id, Duration max_age = Duration::max());
  // The record as it is now, if a read lease tells and no other mount may have buffered a change.
  std::optional<Version> leased(const Key& key);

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
  using Moment = RecordCache::Moment;

  Moment moment() { return cache_.moment(client_.runtime().now()); }
  Version remember(Version version, Moment sent);
  void remember_head(const Version& inode, const Record& head);
  // True if the inode had to be recalled, so that all must be read again.
  Task<Result<bool>> recall_to_read(const Version& inode, Time as_of);
  // Unless `as_read`, a later version that has overtaken the answer takes a record's place.
  Task<Result<Versions>> remember_all(std::vector<Record> records, Moment moment, bool as_read);

  Client& client_;
  Transactor transactor_;
  RecordCache cache_;
  HeadCache heads_;
  UnsyncedWrites unsynced_;
  Delegations delegations_{client_, transactor_};
  Recaller recaller_{client_, transactor_, delegations_.contention()};
  Committer committer_{client_, transactor_, cache_, unsynced_, delegations_};
  Quotas quotas_{client_, transactor_, committer_};
};

}  // namespace lhrs
