#include "fs/vfs/vfs.h"

namespace lhrs {
namespace {

constexpr Duration kSearchEvery = 5s;

}  // namespace

Vfs::Vfs(Client& client, AccessTimes access_times)
    : catalog_(client),
      access_clock_(catalog_, access_times),
      table_(catalog_),
      lease_(table_),
      reclaimer_(table_),
      validity_(client),
      held_(table_, access_clock_, validity_),
      space_(catalog_),
      names_(table_, lease_, reclaimer_, held_, reader_, listings_, files_ahead_),
      attributes_(table_, access_clock_, reclaimer_, held_),
      directories_(catalog_, access_clock_, attributes_, held_, reader_, listings_, files_ahead_),
      locks_(catalog_, lease_, validity_),
      files_(table_, access_clock_, lease_, held_, validity_, attributes_, locks_, space_,
             files_ahead_) {
  table_.on_lost = [this](InodeId id) { validity_.note_stale(id); };
  table_.on_written = [this](InodeId id, uint64_t from) { validity_.note_written(id, from); };
  table_.on_rollback = [this] { note_rollback(); };
  catalog_.committer().on_late_job = [this](InodeId id) { reclaimer_.note_stored(id); };
  catalog_.unsynced().on_undone = [this](InodeId id) { note_undone(id); };
  lease_.on_restored = [this] { note_restore(); };
  catalog_.read_only = client.as_of() != 0 || client.has_read_only_key();
  if (!client.has_read_only_key()) return;
  catalog_.counts_as_dead = [this](uint64_t mount) { return reclaimer_.watch().is_overdue(mount); };
  catalog_.recaller().ask_through_lease = [this](InodeId id, pb::Delegation delegation) {
    return lease_.publish_recall(id, std::move(delegation));
  };
}

Vfs::~Vfs() { table_.tasks.cancel(); }

Task<Status> Vfs::make_root(Credentials owner) {
  return catalog_.run([owner](Operation& operation) -> Task<Status> {
    CO_LET(const Version root, co_await operation.get(inode_key(kRootInode)));
    if (root.content) co_return Ok{};
    make_directory(operation, kRootInode, kRootInode, owner.uid, owner.gid);
    operation.transaction().sync = true;
    co_return Ok{};
  });
}

void Vfs::start() {
  client().accept_vouchers();
  renewals_.spawn(lease_.keep_renewing());
  renewals_.spawn(catalog_.delegations().term().run([this] { return lease_.established(); },
                                                    [this] { return drain(); }));
  reclaimer_.start(kSearchEvery);
}

Task<> Vfs::drain() {
  co_await table_.send_delegated();
  std::ignore = co_await catalog_.committer().queue().drain(kNever);
  co_await locks_.kept().hand_all_back();
}

Task<Status> Vfs::store_all() {
  std::vector<std::shared_ptr<OpenFile>> files;
  std::vector<Task<Status>> flushes;
  flushes.reserve(table_.files.size());
  for (const auto& [id, file] : table_.files)
    flushes.push_back(files.emplace_back(file.lock())->flush());
  const Status flushed = co_await all_ok(client().runtime(), std::move(flushes));
  if (flushed) co_await access_clock_.write_all();
  CO_TRY(co_await catalog_.committer().drain());
  CO_TRY(flushed);
  pb::Access request;
  request.mutable_sync();
  CO_TRY(co_await client().broadcast(FileId::kBlocks, std::move(request)));
  co_return co_await catalog_.unsynced().sync_all();
}

Task<Status> Vfs::set_read_only(bool read_only) {
  if (client().as_of() != 0 || client().has_read_only_key())
    co_return read_only ? Status(Ok{}) : posix(EROFS);
  if (read_only) CO_TRY(co_await store_all());
  if (!read_only && catalog_.read_only) {
    CO_TRY(co_await client().locator().connect(client().runtime().now() + client().io_timeout()));
    if (client().locator().map().volume().has_restore()) co_return posix(EBUSY);
  }
  catalog_.read_only = read_only;
  co_return co_await lease_.renew_now();
}

Task<Status> Vfs::stop() {
  reclaimer_.stop();
  CO_TRY(co_await store_all());
  CO_TRY(co_await reclaimer_.mend_half_written());
  renewals_.cancel();
  catalog_.delegations().term().close();
  CO_TRY(co_await lease_.leave());
  co_return catalog_.committer().queue().report();
}

void Vfs::note_undone(InodeId id) {
  catalog_.delegations().term().end();
  catalog_.cache().forget(inode_key(id).name);
  held_.forget_removal(id);
  listings_.forget(id);
  if (const auto file = table_.find(id)) file->storer().set_own_version(std::nullopt);
  table_.half_written.insert(id);
  reclaimer_.reconsider(id);
  validity_.note_stale(id);
}

// Only a mount that was frozen, or has raced with the restore, can have had anything to write.
void Vfs::note_restore() {
  reached("mount went on after a restore");
  while (!catalog_.read_only && !table_.files.empty())
    table_.files.begin()->second.lock()->revoke();
  // A stream may have brought inodes with the serials that it has left.
  lease_.on_new_id();
  note_rollback();
  reclaimer_.start_afresh();
}

void Vfs::note_rollback() {
  catalog_.delegations().term().end();
  catalog_.cache().forget_all();
  validity_.distrust_all();
  for (const auto& [id, file] : table_.files) {
    file.lock()->storer().set_own_version(std::nullopt);
    validity_.note_stale(id);
  }
}

}  // namespace lhrs
