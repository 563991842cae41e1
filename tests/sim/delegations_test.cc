#include <linux/posix_acl.h>

#include "fs/lease/mount_watch.h"
#include "fs/metadata/acl.h"
#include "tests/sim/mount_scenario.h"
#include "tests/sim/tree_traffic.h"

namespace lhrs::sim {
namespace {

using Type = LockRequest::Type;

// The first mount works in a directory of its own.
class Delegation : public MountScenario {
 protected:
  explicit Delegation(bool writes_back = false) {
    if (writes_back) first_.vfs.write_back();
    make(first_, kRootInode, "for a mailbox", S_IFIFO);
    idle(100ms);
    home_ = make(first_, kRootInode, "home", S_IFDIR);
  }

  // As tar does.
  InodeId extract(const std::string& name, const std::string& content) {
    EXPECT_FALSE(has(first_, home_, name));
    const Inode inode =
        must(first_.run(first_.vfs.names().create({}, home_, name, {S_IFREG | 0600})));
    const auto handle = first_.vfs.files().open_new(inode, O_WRONLY);
    must(first_.run([](Vfs& vfs, FileHandle& file, std::string bytes) -> Task<Status> {
      CO_TRY(file.file->write(0, Bytes::copy_of(bytes)));
      CO_TRY(co_await vfs.attributes().set(file.file->id(), {.mtime = timestamp_of(7)}));
      CO_TRY(co_await vfs.attributes().set(file.file->id(), {.uid = 8, .gid = 9}));
      CO_TRY(co_await vfs.attributes().set(file.file->id(), {.mode = 0644}));
      co_return co_await Files::flush(file);
    }(first_.vfs, *handle, content)));
    return inode.id;
  }
  static void append(User& user, FileHandle& handle, const std::string& line) {
    must(user.run(handle.file->append(Bytes::copy_of(line))));
  }
  static Result<bool> lock(User& user, FileHandle& handle, Type type, uint64_t byte) {
    return user.run(user.vfs.locks().try_lock(handle, {type, 1, false, byte, byte}));
  }
  void rename(InodeId from, const std::string& name, InodeId to) {
    must(first_.run(first_.vfs.names().rename(from, name, to, name, RenameMode::kReplace)));
  }
  void set_room(SimulatedDisk::Room room) {
    for (uint32_t node = 1; node < cluster_.machines(); ++node) cluster_.disk(node).room = room;
    idle(200ms);
  }
  void fill_disks() { set_room(SimulatedDisk::Room::kOnlyReserve); }
  void cut_off_first() {
    for (uint32_t machine = 0; machine < cluster_.machines(); ++machine)
      world_.cut(first_.process.host(), Cluster::host(machine));
  }
  static Task<Status> write_and_close(FileHandle& handle, std::string bytes) {
    CO_TRY(handle.file->write(0, Bytes::copy_of(bytes)));
    co_return co_await Files::flush(handle);
  }
  // Returns once the call has sent a write to a block.
  void begin_until_block(Task<Status> call) {
    bool sent = false;
    world_.on_frame = [&](const std::string& from, const std::string&, const Parts& frame) {
      pb::Request request;
      sent |= from == first_.process.host() && !frame.empty() &&
              parse(frame.front().text(), request) && request.access().has_write() &&
              request.access().file() == raw(FileId::kBlocks);
    };
    first_.spawn([](Task<Status> task) -> Task<> { std::ignore = co_await task; }(std::move(call)));
    EXPECT_TRUE(world_.run_until([&] { return sent; }, 1s));
    world_.on_frame = nullptr;
  }

  InodeId home_{};
};

TEST_F(Delegation, EachUsualOperationTakesItsRoundTripsAndNoMore) {
  const auto cost = [this](const std::function<void()>& calls) {
    return requests_of(first_, calls);
  };
  InodeId folder{};
  InodeId file{};
  EXPECT_EQ(cost([&] { has(first_, home_, "d"); }), Count(0, 0)) << "a miss";
  EXPECT_EQ(cost([&] { folder = make(first_, home_, "d", S_IFDIR); }), Count(0, 1)) << "mkdir";
  EXPECT_EQ(cost([&] { file = extract("f", "text"); }), Count(0, 2)) << "create and close";
  EXPECT_EQ(cost([&] { has(first_, home_, "f"); }), Count(0, 0)) << "a lookup";
  EXPECT_EQ(cost([&] { content(first_, file); }), Count(0, 0)) << "open and read";
  EXPECT_EQ(requests_of(second_, [&] { content(second_, file); }), Count(1, 0)) << "elsewhere";
  EXPECT_EQ(cost([&] { must(first_.run(write_and_sync(*open(first_, file), 0, "T"))); }),
            Count(0, 1))
      << "a synced write";
  UnsyncedWrites::Watch watch = first_.vfs.directories().watch(home_);
  EXPECT_EQ(cost([&] { must(first_.run(first_.vfs.directories().sync(watch))); }), Count(0, 0))
      << "a sync of the directory";
  EXPECT_EQ(cost([&] { rename(home_, "f", folder); }), Count(0, 1)) << "rename";
  EXPECT_EQ(cost([&] { must(first_.run(first_.vfs.names().remove(folder, "f", false))); }),
            Count(0, 1))
      << "unlink";
  EXPECT_EQ(cost([&] { must(first_.run(first_.vfs.names().remove(home_, "d", true))); }),
            Count(0, 1))
      << "rmdir";
}

// As cp -a does.
TEST_F(Delegation, AnAclThatIsOnlyAModeGoesWithTheFirstWrites) {
  std::string acl("\2\0\0\0", 4);
  for (const auto& [tag, bits] : {std::pair(ACL_USER_OBJ, 7), {ACL_GROUP_OBJ, 5}, {ACL_OTHER, 0}})
    acl += std::string{static_cast<char>(tag), 0, static_cast<char>(bits), 0, 0, 0, 0, 0};
  const InodeId id = make(first_, home_, "f", S_IFREG | S_ISVTX | 0604);
  const auto handle = open(first_, id);
  const auto copy = [&]() -> Task<Status> {
    CO_TRY(handle->file->write(0, Bytes::copy_of("text")));
    CO_TRY(co_await first_.vfs.attributes().set_extended(id, {std::string(kAccessAcl), acl}));
    co_return co_await Files::flush(*handle);
  };
  EXPECT_EQ(requests_of(first_, [&] { must(first_.run(copy())); }), Count(0, 1));
  EXPECT_EQ(must(second_.run(second_.vfs.attributes().get(id))).data.mode(),
            S_IFREG | S_ISVTX | 0750);
}

TEST_F(Delegation, AWriteEndsWithoutTheBucketsOwnAnswer) {
  make(first_, home_, "first", S_IFIFO);
  idle(100ms);
  for (uint32_t machine = 0; machine < cluster_.machines(); ++machine)
    world_.delays[Cluster::host(machine)] = 20ms;
  world_.delays[first_.process.host()] = 20ms;
  EXPECT_THAT(time_of([&] { make(first_, home_, "second", S_IFIFO); }),
              testing::AllOf(testing::Gt(60ms), testing::Lt(80ms)));
}

TEST_F(Delegation, AWalkElsewhereFetchesListingsAndContentsAhead) {
  constexpr int kFolders = 8;
  constexpr int kFiles = 16;
  for (int folder = 0; folder < kFolders; ++folder) {
    const InodeId id = make(first_, home_, std::to_string(folder), S_IFDIR);
    for (int file = 0; file < kFiles; ++file) store(first_, id, std::to_string(file), "text");
  }
  world_.delays[second_.process.host()] = 10ms;
  std::vector<DirectoryEntry> files;
  EXPECT_LT(time_of([&] {
              for (const DirectoryEntry& folder : must(second_.run(list_all(second_.vfs, home_))))
                std::ranges::copy(must(second_.run(list_all(second_.vfs, folder.inode))),
                                  std::back_inserter(files));
            }),
            kFolders * 10ms);
  ASSERT_EQ(files.size(), kFolders * kFiles);
  for (int file = 0; file < kFiles; ++file) EXPECT_EQ(content(second_, files[file].inode), "text");
  const InodeId next = files[kFiles].inode;
  const auto inode = second_.vfs.catalog().cached_inode(next);
  EXPECT_TRUE(inode && second_.vfs.catalog().heads().find(next, inode->data.head()));
  must(first_.run(write_and_sync(*open(first_, next), 0, "n")));
  EXPECT_EQ(content(second_, next), "next");
}

TEST_F(Delegation, WorkNextDoorAndReadersRecallNothing) {
  const InodeId theirs = make(second_, home_, "theirs", S_IFDIR);
  idle(10s);
  const InodeId file = extract("f", "text");
  EXPECT_FALSE(has(first_, home_, "has it listed"));
  const uint64_t recalls = first_.process.meters().recalls;
  store(second_, theirs, "g", "other text");
  const Inode seen = must(second_.run(second_.vfs.names().lookup(home_, "f")));
  EXPECT_EQ(std::tuple(seen.data.mode(), seen.data.uid(), seen.data.mtime().nanoseconds()),
            std::tuple(S_IFREG | 0644, 8, 7));
  EXPECT_EQ(content(second_, file), "text");
  EXPECT_EQ(first_.process.meters().recalls, recalls);
  EXPECT_EQ(requests_of(first_, [&] { has(first_, home_, "missing"); }), std::pair(0, 0));
}

TEST_F(Delegation, ANameThatAnotherMountMakesIsSeenAtOnce) {
  ASSERT_FALSE(has(first_, home_, "f"));
  EXPECT_LT(time_of([&] { make(second_, home_, "f", S_IFREG); }), 200ms);
  EXPECT_TRUE(has(first_, home_, "f"));
}

TEST_F(Delegation, MountsThatShareADirectorySeldomRecallEachOther) {
  for (int turn = 0; turn < 200; ++turn) {
    make(turn % 2 == 0 ? first_ : second_, home_, std::to_string(turn), S_IFIFO);
    idle(20ms);
  }
  EXPECT_LE(first_.process.meters().recalls + second_.process.meters().recalls, 6);
}

TEST_F(Delegation, AFrozenHolderDelaysOthersOnceAndAppendsAtTheNewEnd) {
  const InodeId log = make(first_, home_, "log", S_IFREG);
  const auto own = open(first_, log);
  append(first_, *own, "a");
  EXPECT_EQ(requests_of(first_, [&] { append(first_, *own, "b"); }), std::pair(0, 0));
  first_.process.pause(10s);
  second_.client.set_io_timeout(1s);
  EXPECT_THAT(time_of([&] {
                append(second_, *open(second_, log), "c");
                make(second_, home_, "f", S_IFREG);
              }),
              testing::AllOf(testing::Gt(3500ms), testing::Lt(5s)));
  EXPECT_TRUE(has(first_, home_, "f"));
  must(first_.run(Files::flush(*own)));
  EXPECT_EQ(content(second_, log), "acb");
  EXPECT_TRUE(was_reached("buffered appends went to a new end"));
}

TEST_F(Delegation, ALateHolderDoesNotReadItsAppendsOverThoseOfOthers) {
  const InodeId log = make(first_, home_, "log", S_IFREG);
  const auto own = open(first_, log);
  for (const char* line : {"a", "b"}) append(first_, *own, line);
  first_.process.pause(10s);
  append(second_, *open(second_, log), "c");
  EXPECT_EQ(must(read(first_, *own)), "acb");
}

TEST_F(Delegation, AWriterOutwaitsAFrozenHolderWhateverItsTimeout) {
  const InodeId file = store(first_, home_, "f", "text");
  first_.process.pause(20s);
  second_.client.set_io_timeout(2s);
  const auto handle = open(second_, file);
  EXPECT_TRUE(second_.run([](OpenFile& stream) -> Task<Status> {
    for (uint64_t block = 0; block < FileTable::kMostDirty; ++block) {
      CO_TRY(co_await stream.await_room());
      CO_TRY(stream.write(block * kBlockSize, Bytes::copy_of(std::string(kBlockSize, 'x'))));
    }
    co_return co_await stream.flush();
  }(*handle->file)));
}

TEST_F(Delegation, TruncatingAnEmptyFileKeepsALateFirstBlockOut) {
  const InodeId file = make(first_, home_, "f", S_IFREG);
  const auto own = open(first_, file);
  cut_off_first();
  begin_until_block(write_and_close(*own, noise(kBlockSize)));
  first_.process.pause(20s);
  const std::string theirs = noise(kBlockSize);
  must(second_.run(second_.vfs.attributes().set(file, {.size = 0})));
  must(second_.run(write_and_sync(*open(second_, file), 0, theirs)));
  world_.heal();
  idle(5s);
  EXPECT_TRUE(content(second_, file) == theirs);
  idle(20s);
}

TEST_F(Delegation, AnOpenElsewhereSeesBufferedAppends) {
  const InodeId log = make(first_, home_, "log", S_IFREG);
  const auto own = open(first_, log);
  for (const char* line : {"a", "b", "c"}) append(first_, *own, line);
  EXPECT_EQ(must(read(first_, *own)), "abc");
  EXPECT_EQ(content(second_, log), "abc");
}

TEST_F(Delegation, AReaderGoesOnIfItCannotRecall) {
  const InodeId log = make(first_, home_, "log", S_IFREG);
  append(first_, *open(first_, log), "a");
  first_.process.pause(1min);
  const ClusterMap& map = second_.client.locator().map();
  const uint32_t mailbox = map.server_of(FileId::kNames, BucketId{0})->id();
  ASSERT_NE(map.server_of(FileId::kNames, map.image(FileId::kNames).address(hash_of(log)))->id(),
            mailbox);
  cluster_.kill(0);
  cluster_.kill(mailbox);
  EXPECT_TRUE(second_.run(second_.vfs.catalog().inode(log, Catalog::Freshness::kNow), 6s));
  EXPECT_TRUE(was_reached("reader did without a recall"));
}

TEST_F(Delegation, LocksInMemoryHoldAgainstOthersAndOutlastAFrozenTerm) {
  const InodeId file = make(first_, home_, "db", S_IFREG);
  const auto own = open(first_, file);
  const auto other = open(second_, file);
  const auto lock_often = [&](uint64_t first) {
    for (uint64_t byte = first; byte < first + 20; byte += 2)
      must(lock(first_, *own, Type::kExclusive, byte));
  };
  lock_often(0);
  EXPECT_EQ(requests_of(first_, [&] { lock_often(20); }), std::pair(0, 0));
  EXPECT_TRUE(fails_with(lock(second_, *other, Type::kShared, 38), EAGAIN));
  must(lock(second_, *other, Type::kShared, 39));
  must(lock(second_, *other, Type::kUnlock, 39));

  idle(10s);
  lock_often(40);
  EXPECT_EQ(requests_of(first_, [&] { lock_often(60); }), std::pair(0, 0));
  first_.process.pause(2 * kMountTimeout);
  idle(kMountTimeout / 2);
  EXPECT_TRUE(fails_with(lock(second_, *other, Type::kShared, 78), EAGAIN));
  idle(kMountTimeout);
  must(lock(second_, *other, Type::kShared, 78));
}

TEST_F(Delegation, ALateHolderDoesNotUndoAnotherMountsChangeOfTheMode) {
  const Inode inode = must(first_.run(first_.vfs.names().create({}, home_, "f", {S_IFREG | 0644})));
  const auto handle = first_.vfs.files().open_new(inode, O_WRONLY);
  must(first_.run([](Vfs& vfs, OpenFile& file) -> Task<Result<Inode>> {
    CO_TRY(file.write(0, Bytes::copy_of("secret")));
    co_return co_await vfs.attributes().set(file.id(), {.mode = 0666});
  }(first_.vfs, *handle->file)));
  first_.process.pause(10s);
  must(second_.run(second_.vfs.attributes().set(inode.id, {.mode = 0600})));
  EXPECT_TRUE(first_.run(Files::flush(*handle)).is(Code::kOutdated));
  EXPECT_EQ(content(second_, inode.id), "secret");
  EXPECT_EQ(must(second_.run(second_.vfs.attributes().get(inode.id))).data.mode(), S_IFREG | 0600);
}

TEST_F(Delegation, AModeStaysSetAlthoughTheWritesThatCarriedItFail) {
  const Inode inode = must(first_.run(first_.vfs.names().create({}, home_, "f", {S_IFREG | 0644})));
  const auto handle = first_.vfs.files().open_new(inode, O_WRONLY);
  fill_disks();
  const Status flushed = first_.run([](Vfs& vfs, FileHandle& file) -> Task<Status> {
    CO_TRY(file.file->write(0, Bytes::copy_of("secret")));
    CO_TRY(co_await vfs.attributes().set(file.file->id(), {.mode = 0600}));
    co_return co_await Files::flush(file);
  }(first_.vfs, *handle));
  EXPECT_TRUE(flushed.is(Code::kNoSpace) && was_reached("attributes wait for the first writes"));
  EXPECT_EQ(must(second_.run(second_.vfs.attributes().get(inode.id))).data.mode(), S_IFREG | 0600);
}

TEST_F(Delegation, ACloseWithNothingToSendDoesNotWaitOutAnOutage) {
  const auto handle = open(first_, make(first_, home_, "log", S_IFREG));
  append(first_, *handle, "a");
  for (uint32_t machine = 0; machine < cluster_.machines(); ++machine) cluster_.kill(machine);
  idle(2s);
  EXPECT_LT(time_of([&] { must(first_.run(Files::flush(*handle))); }), 3s);
}

TEST_F(Delegation, DirectoriesKeepSpreadingOverTheHashes) {
  const InodeId theirs = make(second_, kRootInode, "theirs", S_IFDIR);
  EXPECT_NE(hash_of(theirs), hash_of(kRootInode));
  std::set<uint64_t> hashes;
  for (int count = 0; count < 300; ++count)
    hashes.insert(hash_of(make(first_, theirs, std::to_string(count), S_IFDIR)));
  EXPECT_EQ(hashes.size(), 1 + 300 - 256);
}

class Writeback : public Delegation {
 protected:
  Writeback() : Delegation(true) {}

  Status sync_home() {
    UnsyncedWrites::Watch watch = first_.vfs.directories().watch(home_);
    return first_.run(first_.vfs.directories().sync(watch));
  }
  // An empty one, which is stored already.
  std::unique_ptr<FileHandle> open_new(const std::string& name) {
    auto handle = open(first_, make(first_, home_, name, S_IFREG));
    must(sync_home());
    return handle;
  }
};

TEST_F(Writeback, NoCallWaitsAndAnotherMountSeesAllThatHasReturned) {
  InodeId folder{};
  EXPECT_EQ(time_of([&] {
              folder = make(first_, home_, "d", S_IFDIR);
              for (const char* name : {"a", "b", "c"}) extract(name, name);
              rename(home_, "a", folder);
              must(first_.run(first_.vfs.names().remove(home_, "b", false)));
            }),
            0s);
  EXPECT_FALSE(has(second_, home_, "b"));
  EXPECT_EQ(content(second_, must(second_.run(second_.vfs.names().lookup(folder, "a"))).id), "a");
  expect_sound_volume();
}

TEST_F(Writeback, RemovingATreeWaitsOnlyNowAndThen) {
  const InodeId own = make(first_, home_, "own", S_IFDIR);
  make(first_, own, "f", S_IFIFO);
  EXPECT_TRUE(fails_with(first_.run(first_.vfs.names().remove(home_, "own", true)), ENOTEMPTY));
  must(first_.run(first_.vfs.names().remove(own, "f", false)));
  EXPECT_EQ(time_of([&] { must(first_.run(first_.vfs.names().remove(home_, "own", true))); }), 0s);

  const InodeId theirs = make(second_, home_, "theirs", S_IFDIR);
  for (int file = 0; file < 100; ++file) make(second_, theirs, std::to_string(file), S_IFIFO);
  // Until then, the first mount would be taken to share them.
  idle(20s);
  make(first_, home_, "for a term", S_IFIFO);
  idle(100ms);
  int waits = 0;
  for (const DirectoryEntry& entry : must(first_.run(list_all(first_.vfs, theirs)))) {
    waits += time_of([&] {
               must(first_.run(first_.vfs.names().remove(theirs, entry.name, false)));
             }) > 0s
                 ? 1
                 : 0;
  }
  EXPECT_LT(waits, 10);
  must(first_.run(first_.vfs.names().remove(home_, "theirs", true)));
  must(sync_home());
  expect_sound_volume();
}

TEST_F(Writeback, AnotherMountsAccessTimeDoesNotCostALateHolderItsQueue) {
  make(first_, home_, "late", S_IFIFO);
  first_.process.pause(10s);
  const Inode seen =
      must(second_.run(second_.vfs.catalog().inode(home_, Catalog::Freshness::kNow)));
  AccessClock clock(second_.vfs.catalog(), AccessTimes::kStrict);
  second_.process.enter([&] { clock.note_read(seen); });
  idle(2s);
  must(sync_home());
  EXPECT_TRUE(has(second_, home_, "late"));
}

TEST_F(Writeback, OperationsOutlastAnOutageAndAPowerCutAfterFiveSeconds) {
  first_.client.set_io_timeout(1s);
  for (uint32_t machine = 0; machine < cluster_.machines(); ++machine) cluster_.pause(machine, 8s);
  make(first_, home_, "f", S_IFIFO);
  idle(8s);
  must(cluster_.await_health(false));
  idle(5s);
  for (uint32_t machine = 0; machine < cluster_.machines(); ++machine) cluster_.cut_power(machine);
  cluster_.start_all();
  EXPECT_TRUE(has(second_, home_, "f"));
  EXPECT_TRUE(sync_home());
}

TEST_F(Writeback, AnInputIsNotRemovedAfterItsOutputWasDropped) {
  const InodeId other = make(second_, kRootInode, "other", S_IFDIR);
  store(second_, other, "input", "text");
  const auto handle = open_new("output");
  fill_disks();
  must(first_.run(write_and_close(*handle, "packed")));
  EXPECT_TRUE(first_.run(first_.vfs.names().remove(other, "input", false)).is(Code::kNoSpace));
  EXPECT_TRUE(has(second_, other, "input"));
  must(first_.run(first_.vfs.names().remove(other, "input", false)));
}

TEST_F(Writeback, WhatALateHolderMustDropReachesTheNextSyncAndAMetric) {
  make(first_, home_, "both", S_IFIFO);
  extract("later", "text");
  first_.process.pause(10s);
  const InodeId theirs = make(second_, home_, "both", S_IFREG);
  EXPECT_TRUE(sync_home().is(Code::kOutdated));
  EXPECT_TRUE(was_reached("queued operations dropped"));
  EXPECT_EQ(first_.process.meters().dropped_operations, 3);
  EXPECT_TRUE(sync_home());
  EXPECT_EQ(must(first_.run(first_.vfs.names().lookup(home_, "both"))).id, theirs);
  EXPECT_FALSE(has(first_, home_, "later"));
  expect_sound_volume();
  EXPECT_EQ(must(second_.run(fsck(second_.client, {}))).blocks, 0);
}

TEST_F(Writeback, ADroppedCloseLeavesAnotherMountsContentAlone) {
  const auto own = open_new("f");
  cut_off_first();
  must(first_.run(write_and_close(*own, noise(kBlockSize))));
  const std::string theirs = noise(kBlockSize);
  must(second_.run(write_and_sync(*open(second_, own->file->id()), 0, theirs)));
  world_.heal();
  idle(10s);
  EXPECT_TRUE(content(second_, own->file->id()) == theirs);
  EXPECT_TRUE(was_reached("late holder's block fenced"));
  EXPECT_FALSE(sync_home());
  expect_sound_volume();
}

TEST_F(Writeback, AClosedFilesBlockOutlastsAnOutage) {
  const auto own = open_new("f");
  first_.client.set_io_timeout(1s);
  cut_off_first();
  const std::string bytes = noise(kBlockSize);
  must(first_.run(write_and_close(*own, bytes)));
  EXPECT_TRUE(first_.run(Files::sync(*own), 3s).is(Code::kUnavailable));
  idle(10s);
  world_.heal();
  idle(5s);
  EXPECT_TRUE(content(second_, own->file->id()) == bytes);
  EXPECT_EQ(first_.process.meters().dropped_operations, 0);
}

TEST_F(Writeback, WritesThatFailBehindSuchABlockAreGivenUp) {
  const auto own = open_new("f");
  const std::string closed = noise(kBlockSize);
  first_.client.set_io_timeout(2s);
  cut_off_first();
  must(first_.run(write_and_close(*own, closed)));
  EXPECT_LT(time_of([&] { EXPECT_FALSE(first_.run(write_and_close(*own, "failed"))); }), 3s);
  world_.heal();
  idle(10s);
  EXPECT_TRUE(content(second_, own->file->id()) == closed);
}

TEST_F(Writeback, NothingIsReadAheadOfABlockThatIsOnItsWay) {
  const auto own = open_new("f");
  fill_disks();
  const std::string bytes = noise(kBlockSize);
  must(first_.run(write_and_close(*own, bytes)));
  std::string seen = must(read(first_, *own, 0, kBlockSize / 2));
  set_room(SimulatedDisk::Room::kPlenty);
  must(sync_home());
  idle(100ms);
  seen += must(read(first_, *own, kBlockSize / 2));
  EXPECT_TRUE(seen == bytes);
}

TEST_F(Writeback, AnOverwriteDoesNotOvertakeTheQueue) {
  const auto own = open(first_, store(first_, home_, "db", noise(kBlockSize)));
  make(first_, home_, "copy", S_IFIFO);
  begin_until_block(write_and_close(*own, "new"));
  first_.process.pause(10s);
  EXPECT_TRUE(has(second_, home_, "copy"));
  idle(10s);
}

TEST_F(Writeback, ALockGoesAtTheLastCloseAlthoughTheQueueIsDropped) {
  const auto own = open_new("lock");
  must(lock(first_, *own, Type::kExclusive, 0));
  fill_disks();
  make(first_, home_, "no room", S_IFIFO);
  first_.spawn(first_.vfs.files().release(*own));
  idle(5s);
  set_room(SimulatedDisk::Room::kPlenty);
  EXPECT_EQ(first_.process.meters().dropped_operations, 1);
  EXPECT_TRUE(lock(second_, *open(second_, own->file->id()), Type::kExclusive, 0));
}

TEST_F(Writeback, AnAppendBehindADroppedQueueIsNotMadeTwice) {
  const auto own = open_new("log");
  append(first_, *own, "a");
  begin_until_block(own->file->flush());
  make(first_, home_, "both", S_IFIFO);
  first_.process.pause(10s);
  make(second_, home_, "both", S_IFREG);
  idle(10s);
  EXPECT_EQ(content(second_, own->file->id()), "");
  EXPECT_FALSE(first_.run(Files::flush(*own)));
}

}  // namespace

}  // namespace lhrs::sim
