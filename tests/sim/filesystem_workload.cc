#include <fmt/format.h>
#include <sys/stat.h>

#include "fs/admin/quota_tree.h"
#include "fs/admin/trash_bin.h"
#include "fs/fsck/fsck.h"
#include "tests/sim/burst_traffic.h"
#include "tests/sim/file_traffic.h"
#include "tests/sim/log_traffic.h"
#include "tests/sim/name_traffic.h"
#include "tests/sim/snapshot_checks.h"
#include "tests/sim/sync_traffic.h"
#include "tests/sim/tree_traffic.h"
#include "tests/sim/workload.h"

namespace lhrs::sim {
namespace {

Task<Status> remove_all(Vfs& vfs, InodeId directory) {
  for (;;) {
    DirectoryHandle handle{directory};
    CO_TRY(co_await vfs.directories().list(handle, kFirstEntryOffset - 1));
    if (handle.entries.empty()) co_return Ok{};
    for (const DirectoryEntry& entry : handle.entries) {
      if (S_ISDIR(entry.type)) CO_TRY(co_await remove_all(vfs, entry.inode));
      CO_TRY(co_await vfs.names().remove(directory, entry.name, S_ISDIR(entry.type)));
    }
  }
}

Task<Status> clean_up(Client& client) {
  Catalog catalog(client);
  FileTable files(catalog);
  Reclaimer reclaimer(files);
  reclaimer.start(1s);
  while (reclaimer.backlog() != 0) co_await client.runtime().sleep(200ms);
  co_return Ok{};
}

// Mounts that change names, share a file under its lock, replace another, append to a third while
// it is rewritten, and sync files of their own.
class FilesystemWorkload final : public Workload {
 public:
  explicit FilesystemWorkload(Cluster& cluster)
      : Workload(cluster),
        prepared_(prepare(cluster)),
        made_(prepared_ ? *prepared_ : Made()),
        names_(world_, made_.top),
        file_(world_, made_.shared),
        log_(world_, made_.log),
        syncs_(world_, made_.own),
        bursts_(world_, made_.bursts),
        trees_(world_, made_.bursts),
        has_trees_(world_.one_in(3)),
        last_writes_back_(world_.one_in(3)),
        mounts_have_power_(!world_.one_in(3)),
        has_administrator_(world_.one_in(4)) {}
  ~FilesystemWorkload() override { users_ = {}; }

  void freeze(size_t user, Duration duration) override {
    if (duration > kMountTimeout / 2) file_.on_silence(user);
    Workload::freeze(user, duration);
  }

  Status verify() override {
    for (size_t index = 0; index < kUsers; ++index) {
      if (const Status stopped = user(index).run(user(index).vfs.stop());
          !stopped.is(Code::kRevoked) && user(index).process.meters().dropped_operations == 0)
        TRY(stopped);
      crash(index);
    }
    User checker(world_, "checker");
    TRY(checker.run(checker.mount()));
    TRY(check(checker));
    return checker.run(checker.vfs.stop());
  }

 private:
  // Sets quotas that nobody reaches, so that fsck has counts to check, and takes snapshots.
  Task<> administer(Client& client) {
    Catalog catalog(client);
    for (;;) {
      co_await client.runtime().sleep(world_.up_to(4s));
      if (world_.one_in(3)) std::ignore = co_await set_quota(catalog, made_.bursts, kGiB, kMiB);
      const std::string name = std::to_string(world_.random());
      if (snapshots_.size() == 2 || !co_await create_snapshot(client, name)) continue;
      const auto snapshot = snapshot_named(client, name);
      const auto image =
          snapshot ? co_await read_tree_as_of(client, snapshot->era()) : snapshot.error();
      if (image) snapshots_[snapshot->era()] = *image;
      if (!image && !image.is(Code::kUnavailable)) snapshot_verdict_ = image.error();
    }
  }

  Status check_snapshots(User& checker) {
    TRY(snapshot_verdict_);
    for (const auto& [era, image] : snapshots_) {
      LET(const TreeImage now, checker.run(read_tree_as_of(checker.client, era)));
      if (now != image) return invalid("a snapshot's tree has changed");
    }
    // Its user may have died while it marked the inodes.
    TRY(checker.run(set_quota(checker.vfs.catalog(), made_.bursts, kGiB, kMiB)));
    return delete_all_snapshots(cluster_, checker);
  }

  Status check(User& checker) {
    if (has_administrator_) TRY(check_snapshots(checker));
    TRY(checker.run(clean_up(checker.client)));
    TRY(checker.run(names_.verify(checker.vfs)));
    TRY(checker.run(file_.verify(checker.vfs)));
    TRY(checker.run(syncs_.verify(checker.vfs)));
    TRY(checker.run(bursts_.verify(checker.vfs)));
    TRY(checker.run(check_whole(checker.vfs, kRootInode)));
    LET(const FsckReport report, checker.run(fsck(checker.client, {})));
    if (!report.faults.empty() || !report.damaged.empty()) {
      return invalid(fmt::format("fsck finds: {} {}", fmt::join(report.faults, "; "),
                                 fmt::join(report.damaged, "; ")));
    }
    if (!world_.one_in(4)) return Ok{};
    TRY(checker.run(remove_all(checker.vfs, kRootInode)));
    TRY(checker.run(empty_trash(checker.vfs.catalog())));
    TRY(checker.run(clean_up(checker.client)));
    LET(const FsckReport left, checker.run(fsck(checker.client, {})));
    if (left.inodes != 1 || left.blocks != 0)
      return invalid("deleting everything has left something");
    return Ok{};
  }

  struct Made {
    InodeId top{};
    InodeId shared{};
    InodeId log{};
    InodeId own{};
    InodeId bursts{};
  };

  static Task<Result<Made>> make(World& world, User& maker) {
    CO_TRY(co_await maker.mount());
    CO_LET(const Inode top, co_await maker.vfs.names().create({}, kRootInode, "names", {S_IFDIR}));
    CO_LET(const Inode shared,
           co_await maker.vfs.names().create({}, kRootInode, "shared", {S_IFREG}));
    CO_LET(const Inode log, co_await maker.vfs.names().create({}, kRootInode, "log", {S_IFREG}));
    CO_LET(const Inode own, co_await maker.vfs.names().create({}, kRootInode, "own", {S_IFDIR}));
    CO_LET(const Inode bursts,
           co_await maker.vfs.names().create({}, kRootInode, "bursts", {S_IFDIR}));
    CO_TRY(co_await replace_whole(world, maker.vfs, kRootInode, "draft"));
    // Not later, since the model of the names knows no EXDEV.
    if (world.one_in(4)) CO_TRY(co_await set_quota(maker.vfs.catalog(), kRootInode, kGiB, kMiB));
    CO_TRY(co_await maker.vfs.stop());
    co_return Made{top.id, shared.id, log.id, own.id, bursts.id};
  }

  static Result<Made> prepare(Cluster& cluster) {
    User maker(cluster.world(), "maker");
    return maker.run(make(cluster.world(), maker));
  }

  Task<Status> work(size_t index) override {
    if (!prepared_) co_return invalid("a new volume does not serve: " + prepared_.error().message);
    User& self = user(index);
    // The model does not follow writes that land after their call has timed out.
    self.client.set_io_timeout(1h);
    const bool writes_back = last_writes_back_ && index + 1 == kUsers;
    if (writes_back) self.vfs.write_back();
    CO_TRY(co_await self.mount());
    Scope beside;
    if (has_administrator_ && index == 0) beside.spawn(administer(self.client));
    while (!draining()) {
      // At the same moment on all mounts, so that their calls meet.
      const Duration beat = 400ms;
      co_await self.process.sleep(beat - world_.now().time_since_epoch() % beat);
      if (index + 1 == kUsers && world_.one_in(writes_back ? 2 : 8))
        CO_TRY(co_await bursts_.write(self.vfs));
      if (has_trees_ && world_.one_in(3))
        CO_TRY(co_await (index + 1 == kUsers ? trees_.change(self.vfs) : trees_.walk(self.vfs)));
      if (writes_back) continue;
      if (world_.one_in(4)) {
        co_await self.process.sleep(world_.up_to(30ms));
        CO_TRY(co_await bursts_.look(self.vfs));
      }
      if (world_.one_in(2)) CO_TRY(co_await log_.step(index, self));
      for (uint64_t calls = world_.below(4); calls > 0; --calls)
        CO_TRY(co_await names_.step(index, self.vfs));
      const uint64_t kind = world_.below(8);
      if (kind < 3) CO_TRY(co_await file_.step(index, self.vfs));
      if (kind == 3 || kind == 4) CO_TRY(co_await check_whole(self.vfs, kRootInode));
      if (kind == 3) CO_TRY(co_await replace(self.vfs));
      if (kind > 4) CO_TRY(co_await syncs_.step(self.vfs));
    }
    co_return Ok{};
  }

  Task<Status> replace(Vfs& vfs) {
    const uint64_t black_outs = black_outs_;
    const Status replaced = co_await replace_whole(
        world_, vfs, kRootInode, std::to_string(world_.random()), !world_.one_in(4));
    const bool was_cut = black_outs != black_outs_;
    co_return (was_cut && tells_of_power_cut(replaced)) ? Ok{} : replaced;
  }

  void on_crash(size_t user) override {
    names_.on_crash(user);
    file_.on_crash(user);
    log_.on_upset();
  }

  // Chance alone seldom picks the moments at which the most is at stake.
  void await_black_out() override {
    if (world_.one_in(4)) return;
    world_.run_until([this, before = syncs_.exposures()] { return syncs_.exposures() != before; },
                     4s);
  }

  bool outlives_black_out(size_t user) override {
    return mounts_have_power_ && !file_.is_appending(user) && !world_.one_in(8);
  }

  void on_black_out(bool /*calm*/) override {
    ++black_outs_;
    log_.on_upset();
    syncs_.on_black_out();
    bursts_.on_black_out();
    trees_.on_black_out();
    names_.on_black_out();
    file_.on_black_out();
  }

  Result<Made> prepared_;
  Made made_;
  NameTraffic names_;
  FileTraffic file_;
  LogTraffic log_;
  SyncTraffic syncs_;
  BurstTraffic bursts_;
  TreeTraffic trees_;
  bool has_trees_;
  bool last_writes_back_;  // it then leaves the rest alone, whose models count on every close
  bool mounts_have_power_;
  bool has_administrator_;
  std::map<uint64_t, TreeImage> snapshots_;  // by era
  Status snapshot_verdict_ = Ok{};
  uint64_t black_outs_ = 0;
};

}  // namespace

std::unique_ptr<Workload> make_filesystem_workload(Cluster& cluster) {
  return std::make_unique<FilesystemWorkload>(cluster);
}

}  // namespace lhrs::sim
