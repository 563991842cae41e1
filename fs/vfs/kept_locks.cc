#include "fs/vfs/kept_locks.h"

#include "common/runtime/coverage.h"

namespace lhrs {
namespace {

// If the mount dies meanwhile, others wait for 30 s although it has no lock.
constexpr Duration kKeptWithoutLocks = 100ms;

}  // namespace

bool KeptLocks::is_worth_keeping(OpenFile& file) const {
  if (std::exchange(file.lock_changed_at, runtime_.now()) + kKeptWithoutLocks < runtime_.now())
    file.lock_changes = 0;
  return ++file.lock_changes >= runtime_.limits().lock_changes_to_delegate;
}

void KeptLocks::keep(std::shared_ptr<OpenFile> file, pb::FileLocks locks) {
  kept_[file.get()] = {file, std::move(locks), runtime_.now()};
  watchers_.spawn(watch(std::move(file)));
}

Task<Result<pb::FileLocks*>> KeptLocks::find(OpenFile& file) {
  const auto kept = kept_.find(&file);
  if (kept == kept_.end()) co_return nullptr;
  // A mount whose term has lapsed may have lost its lease too.
  if (!kept->second.returning && catalog_.delegations().holds(file.id())) {
    kept->second.used_at = runtime_.now();
    co_return &kept->second.locks;
  }
  CO_TRY(co_await hand_back(file));
  co_return nullptr;
}

Task<Status> KeptLocks::hand_back(OpenFile& file) {
  const auto kept = kept_.find(&file);
  if (kept == kept_.end()) co_return Ok{};
  kept->second.returning = true;
  const Status stored = co_await catalog_.run([&](Operation& operation) -> Task<Status> {
    CO_TRY(file.usable());
    co_return co_await hand_locks_back(operation, file.id(), kept->second.locks);
  });
  if (stored) reached("kept locks handed back");
  if (stored || stored.is(Code::kRevoked)) kept_.erase(kept);
  co_return stored;
}

Task<> KeptLocks::watch(std::shared_ptr<OpenFile> file) {
  for (;;) {
    co_await runtime_.sleep(kKeptWithoutLocks / 2);
    const Lock::Guard guard = co_await file->locking.exclusive();
    const auto kept = kept_.find(file.get());
    if (kept == kept_.end()) co_return;
    // A lock that is held for long needs no delegation, and must not keep the term alive.
    const Duration patience = kept->second.locks.locks().empty() ? kKeptWithoutLocks : 1s;
    if ((kept->second.returning || runtime_.now() >= kept->second.used_at + patience ||
         !catalog_.delegations().holds(file->id())) &&
        co_await hand_back(*file))
      co_return;
  }
}

Task<> KeptLocks::hand_all_back() {
  const auto one = [this](std::shared_ptr<OpenFile> file) -> Task<Status> {
    const Lock::Guard guard = co_await file->locking.exclusive();
    co_return co_await hand_back(*file);
  };
  std::vector<Task<Status>> returns;
  returns.reserve(kept_.size());
  for (const auto& [file, kept] : kept_) returns.push_back(one(kept.file));
  std::ignore = co_await all_ok(runtime_, std::move(returns), kBlocksAtOnce);
}

}  // namespace lhrs
