#include "fs/operations/change_lock.h"

#include "common/addressing/features.h"
#include "common/runtime/coverage.h"

namespace lhrs {
namespace {

constexpr int kMostLocks = 10000;

bool overlaps(const pb::FileLock& lock, const LockRequest& request) {
  return lock.whole_file() == request.whole_file && lock.first() <= request.last &&
         request.first <= lock.last();
}

bool owns(const pb::FileLock& lock, uint64_t mount, const LockRequest& request) {
  return lock.mount() == mount && lock.owner() == request.owner &&
         lock.whole_file() == request.whole_file;
}

bool blocks(const pb::FileLock& lock, uint64_t mount, const LockRequest& request) {
  return request.type != LockRequest::Type::kUnlock && overlaps(lock, request) &&
         !owns(lock, mount, request) &&
         (lock.exclusive() || request.type == LockRequest::Type::kExclusive);
}

// The owner's locks are cut around the range, and joined with the new one where they are alike.
pb::FileLocks with_request(const pb::FileLocks& locks, uint64_t mount, const LockRequest& request) {
  pb::FileLocks next;
  pb::FileLock added;
  added.set_mount(mount);
  added.set_owner(request.owner);
  added.set_whole_file(request.whole_file);
  added.set_exclusive(request.type == LockRequest::Type::kExclusive);
  added.set_first(request.first);
  added.set_last(request.last);
  added.set_pid(request.pid);
  const bool locking = request.type != LockRequest::Type::kUnlock;
  for (const pb::FileLock& lock : locks.locks()) {
    const bool own = owns(lock, mount, request);
    const bool adjacent = (request.first > 0 && lock.last() == request.first - 1) ||
                          (lock.first() > 0 && lock.first() - 1 == request.last);
    if (own && locking && lock.exclusive() == added.exclusive() &&
        (adjacent || overlaps(lock, request))) {
      added.set_first(std::min(added.first(), lock.first()));
      added.set_last(std::max(added.last(), lock.last()));
    } else if (!own || !overlaps(lock, request)) {
      *next.add_locks() = lock;
    } else {
      if (lock.first() < request.first) (*next.add_locks() = lock).set_last(request.first - 1);
      if (lock.last() > request.last) (*next.add_locks() = lock).set_first(request.last + 1);
    }
  }
  if (locking) *next.add_locks() = std::move(added);
  return next;
}

Task<Result<bool>> is_alive(Catalog& catalog, uint64_t mount) {
  CO_LET(const Version lease, co_await catalog.get(mount_key(Kind::kLease, mount)));
  co_return lease.content && !(catalog.counts_as_dead && catalog.counts_as_dead(mount));
}

// Leaves out the locks in the request's way whose mounts are gone.
Task<Result<pb::FileLocks>> live_locks(Catalog& catalog, const Version& version,
                                       const LockRequest& request) {
  CO_LET(const pb::FileLocks stored, value_of<pb::FileLocks>(version));
  const uint64_t mount = catalog.client().id();
  if (stored.kept_by() != 0 && stored.kept_by() != mount) {
    CO_LET(const bool is_kept, co_await is_alive(catalog, stored.kept_by()));
    co_return is_kept ? Result<pb::FileLocks>(posix(EBUSY)) : pb::FileLocks();
  }
  std::map<uint64_t, bool> alive{{mount, true}};
  pb::FileLocks locks;
  for (const pb::FileLock& lock : stored.locks()) {
    if (blocks(lock, catalog.client().id(), request) && !alive.contains(lock.mount())) {
      CO_LET(alive[lock.mount()], co_await is_alive(catalog, lock.mount()));
      if (!alive[lock.mount()]) reached("dead mount's lock freed");
    }
    if (!alive.contains(lock.mount()) || alive[lock.mount()]) *locks.add_locks() = lock;
  }
  co_return locks;
}

void store_locks(Operation& operation, const Version& version, const pb::FileLocks& locks) {
  if (!locks.locks().empty()) {
    operation.transaction().put(version.key, locks.SerializeAsString());
  } else if (version.content) {
    operation.transaction().erase(version.key);
  }
  operation.transaction().use_reserve = true;
  // Mounts outlive a power cut of the nodes, which must neither free a lock nor bring one back.
  operation.transaction().sync = true;
}

// The records in which mounts with read-only keys have their locks.
Task<Result<std::vector<Version>>> list_read_locks(Catalog& catalog, InodeId id) {
  if (!has_feature(catalog.client().locator().map().volume(), Feature::kClientKeys))
    co_return std::vector<Version>();
  co_return co_await catalog.records_under(key_of(Kind::kReadLocks, id));
}

// The commit checks that there are no others.
Task<Result<pb::FileLocks>> rest_on_read_locks(Operation& operation, InodeId id,
                                               const LockRequest& request) {
  pb::FileLocks all;
  if (!has_feature(operation.client().locator().map().volume(), Feature::kClientKeys))
    co_return all;
  std::vector<Version> records;
  if (!operation.may_guess()) {
    CO_LET(records, co_await list_read_locks(operation.catalog(), id));
  }
  pb::NameRange rest = with_prefix(key_of(Kind::kReadLocks, id).name);
  for (const Version& record : records) {
    CO_LET(const pb::FileLocks locks, co_await live_locks(operation.catalog(), record, request));
    all.mutable_locks()->MergeFrom(locks.locks());
    operation.transaction().rest_on(record);
    operation.transaction().empty.emplace(hash_of(id), rest)->second.set_to(record.key.name);
    rest.set_from(record.key.name + '\0');
  }
  operation.transaction().empty.emplace(hash_of(id), rest);
  co_return all;
}

Task<Result<pb::FileLocks>> change_read_lock(Operation& operation, InodeId id,
                                             const LockRequest& request) {
  if (request.type == LockRequest::Type::kExclusive) co_return posix(ENOLCK);
  const uint64_t mount = operation.transaction().client;
  if (request.type == LockRequest::Type::kShared) {
    CO_LET(const Version shared, co_await operation.get_rare(key_of(Kind::kLocks, id)));
    CO_LET(const pb::FileLocks others, co_await live_locks(operation.catalog(), shared, request));
    if (blocking_lock(others, mount, request)) co_return posix(EAGAIN);
  }
  CO_LET(const Version own, co_await operation.get(read_locks_key(id, mount)));
  CO_LET(pb::FileLocks locks, value_of<pb::FileLocks>(own));
  CO_TRY(apply_lock(locks, mount, request));
  store_locks(operation, own, locks);
  co_return locks;
}

}  // namespace

std::optional<pb::FileLock> blocking_lock(const pb::FileLocks& locks, uint64_t mount,
                                          const LockRequest& request) {
  for (pb::FileLock lock : locks.locks()) {
    if (!blocks(lock, mount, request)) continue;
    // A process of another mount may be on another machine.
    if (lock.mount() != mount) lock.set_pid(0);
    return lock;
  }
  return std::nullopt;
}

Status apply_lock(pb::FileLocks& locks, uint64_t mount, const LockRequest& request) {
  if (blocking_lock(locks, mount, request)) return posix(EAGAIN);
  pb::FileLocks next = with_request(locks, mount, request);
  if (next.locks_size() > kMostLocks) return posix(ENOLCK);
  locks = std::move(next);
  return Ok{};
}

Task<Result<pb::FileLocks>> change_lock(Operation& operation, InodeId id,
                                        const LockRequest& request, bool would_keep) {
  if (operation.client().has_read_only_key())
    co_return co_await change_read_lock(operation, id, request);
  const uint64_t mount = operation.transaction().client;
  CO_LET(const Version version, co_await operation.get_rare(key_of(Kind::kLocks, id)));
  CO_LET(pb::FileLocks locks, co_await live_locks(operation.catalog(), version, request));
  CO_TRY(apply_lock(locks, mount, request));
  would_keep &= request.type != LockRequest::Type::kUnlock;
  if (would_keep || request.type == LockRequest::Type::kExclusive) {
    CO_LET(const pb::FileLocks readers, co_await rest_on_read_locks(operation, id, request));
    if (blocking_lock(readers, mount, request)) co_return posix(EAGAIN);
    would_keep &= readers.locks().empty();
  }
  if (would_keep &&
      std::ranges::count(locks.locks(), mount, &pb::FileLock::mount) == locks.locks_size()) {
    // The mark tells others where to ask for the list.
    CO_LET(const pb::Inode* inode, co_await operation.inode(id));
    operation.delegate(id);
    if (inode->delegation().mount() == mount && inode->links() > 0 &&
        operation.catalog().delegations().contention().allows(id))
      locks.set_kept_by(mount);
  }
  store_locks(operation, version, locks);
  co_return locks;
}

Task<Status> hand_locks_back(Operation& operation, InodeId id, pb::FileLocks locks) {
  CO_LET(const Version version, co_await operation.get(key_of(Kind::kLocks, id)));
  CO_LET(const pb::FileLocks stored, value_of<pb::FileLocks>(version));
  locks.clear_kept_by();
  if (stored.kept_by() == operation.transaction().client) store_locks(operation, version, locks);
  co_return Ok{};
}

Task<Result<std::optional<pb::FileLock>>> find_blocking_lock(Catalog& catalog, InodeId id,
                                                             const LockRequest& request) {
  CO_LET(std::vector<Version> records, co_await list_read_locks(catalog, id));
  CO_LET(records.emplace_back(), co_await catalog.get(key_of(Kind::kLocks, id)));
  for (const Version& record : records) {
    CO_LET(const pb::FileLocks locks, co_await live_locks(catalog, record, request));
    if (auto found = blocking_lock(locks, catalog.client().id(), request)) co_return found;
  }
  co_return std::optional<pb::FileLock>();
}

}  // namespace lhrs
