#include "common/runtime/coverage.h"
#include "tests/sim/file_traffic.h"
#include "tests/sim/scenario.h"

namespace lhrs::sim {
namespace {

constexpr LockRequest kWholeFileLock{LockRequest::Type::kExclusive, 1, true};

class MountFaults : public Scenario, public testing::WithParamInterface<const char*> {
 protected:
  MountFaults() : Scenario(settings(GetParam(), "rs8", std::string(GetParam()) == "lhg" ? 1 : 2)) {}

  static Task<Status> write_and_flush(FileHandle& handle, uint64_t offset, std::string bytes) {
    CO_TRY(handle.file->write(offset, Bytes::copy_of(bytes)));
    co_return co_await Files::flush(handle);
  }
  std::string content_of(InodeId file) { return must(read(second_, *open(second_, file))); }
  void restart_nodes(bool power_cut) {
    for (uint32_t node = 1; node < cluster_.machines(); ++node) {
      if (power_cut) cluster_.cut_power(node);
      cluster_.kill(node);
    }
    idle(1s);
    cluster_.start_all();
    must(cluster_.await_health(false));
  }
  // A power cut may spare what was not synced, so each test is repeated, and must meet a loss.
  void repeat_until_lost(const std::function<bool(const std::string& name)>& loses) {
    int losses = 0;
    for (int round = 0; round < 40 && losses < 3; ++round)
      losses += loses(std::to_string(round)) ? 1 : 0;
    EXPECT_GT(losses, 0);
  }
  // Freezes the first mount at each moment of an append in turn, while the second changes the file.
  void stall_appends(const std::string& line, const std::function<std::string(InodeId)>& change) {
    for (int round = 0; round < 25; ++round) {
      const InodeId file = store(first_, kRootInode, std::to_string(round), "old");
      const auto handle = open(first_, file);
      std::optional<Result<uint64_t>> offset;
      first_.spawn([](OpenFile& to, Bytes bytes, auto& out) -> Task<> {
        out.emplace(co_await to.append(bytes));
      }(*handle->file, Bytes::copy_of(line), offset));
      idle(round * 80us);
      first_.process.pause(8s);
      const std::string changed = change(file);
      ASSERT_TRUE(world_.run_until([&] { return offset.has_value(); }, 1min));
      ASSERT_TRUE(offset && *offset);
      const std::string content = content_of(file);
      EXPECT_TRUE(content == changed || content == changed + line) << "round " << round;
    }
  }
};

INSTANTIATE_TEST_SUITE_P(Schemes, MountFaults, testing::Values("lhrs", "lhg", "lhs"),
                         [](const auto& scheme) { return scheme.param; });

TEST_P(MountFaults, EachDescriptorIsToldOnceOfWritesThatAPowerCutTook) {
  repeat_until_lost([this](const std::string& name) {
    const InodeId file = store(first_, kRootInode, name, "old");
    const auto writer = open(first_, file);
    const auto other = open(first_, file);
    const std::string content = noise(size_t{5} * kBlockSize);
    must(first_.run(write_and_flush(*writer, 0, content)));
    restart_nodes(true);
    const bool closed = static_cast<bool>(first_.run(Files::flush(*writer)));
    if (first_.run(Files::sync(*writer))) {
      EXPECT_TRUE(closed && content_of(file) == content);
      return false;
    }
    EXPECT_FALSE(closed);
    EXPECT_TRUE(first_.run(Files::sync(*other)).is(Code::kOutdated));
    EXPECT_TRUE(first_.run(Files::sync(*writer)) && first_.run(Files::sync(*other)));
    EXPECT_TRUE(first_.run(Files::sync(*open(first_, file))));
    return true;
  });
}

TEST_P(MountFaults, ALossWaitsForTheNextDescriptorAndStopsARename) {
  repeat_until_lost([this](const std::string& name) {
    store(first_, kRootInode, "final" + name, "old");
    const InodeId file = store(first_, kRootInode, name, "n");
    must(first_.run(write_and_flush(*open(first_, file), 0, "new")));
    restart_nodes(true);
    idle(1min);
    const bool lost = content_of(file) != "new";
    const Status renamed = first_.run(first_.vfs.names().rename(
        kRootInode, name, kRootInode, "final" + name, RenameMode::kReplace));
    const auto later = open(first_, file);
    EXPECT_TRUE(first_.run(Files::flush(*later))) << "it has written nothing";
    const Status synced = first_.run(Files::sync(*later));
    EXPECT_FALSE(lost && (renamed || synced));
    return lost;
  });
}

TEST_P(MountFaults, ANameThatAPowerCutTookFailsTheSyncsOfFileAndDirectory) {
  repeat_until_lost([this](const std::string& name) {
    UnsyncedWrites::Watch directory = first_.vfs.directories().watch(kRootInode);
    const auto handle = open(first_, make(first_, kRootInode, name, S_IFREG));
    // Under lhs a write syncs the nodes.
    if (world_.one_in(2)) must(first_.run(write_and_flush(*handle, 0, "new")));
    restart_nodes(true);
    const bool lost = !second_.run(second_.vfs.names().lookup(kRootInode, name));
    const Status synced = first_.run(Files::sync(*handle));
    EXPECT_EQ(lost, !first_.run(first_.vfs.directories().sync(directory)));
    EXPECT_TRUE(!lost || (!synced && errno_of(synced.error()) == EIO));
    return lost;
  });
  EXPECT_TRUE(was_reached("write undone by a power cut"));
}

TEST_P(MountFaults, BlocksCountAsReapedOnlyIfNoPowerCutHasBroughtThemBack) {
  // A power cut may spare the removals.
  for (int round = 0; round < 400 && (round < 40 || !was_reached("reaping undone")); ++round) {
    const size_t size = size_t{round % 2 == 0 ? 1U : 5U} * kBlockSize;
    const InodeId file = store(first_, kRootInode, std::to_string(round), noise(size));
    const Inode inode = must(first_.run(first_.vfs.attributes().get(file)));
    const Blocks blocks(first_.client, file, inode.data);
    std::optional<Result<int64_t>> reaped;
    first_.spawn([](const Blocks& doomed, auto& out) -> Task<> {
      out.emplace(co_await doomed.reap(true));
    }(blocks, reaped));
    idle(round % 40 * 50us);
    restart_nodes(true);
    ASSERT_TRUE(world_.run_until([&] { return reaped.has_value(); }, 1min));
    if (!reaped || !*reaped) continue;
    EXPECT_TRUE(must(first_.run(blocks.list(0, 5))).empty()) << "round " << round;
  }
  EXPECT_TRUE(was_reached("reaping undone"));
}

TEST_P(MountFaults, NoSyncFailsAfterKillsOrAFailover) {
  const auto handle = open(first_, make(first_, kRootInode, "f", S_IFREG));
  must(first_.run(write_and_flush(*handle, 0, noise(size_t{9} * kBlockSize))));
  restart_nodes(false);
  must(first_.run(Files::sync(*handle)));
  for (uint32_t node = 1; node < cluster_.machines(); ++node) {
    must(first_.run(write_and_flush(*handle, 0, noise(size_t{9} * kBlockSize))));
    cluster_.kill(node);
    must(first_.run(Files::sync(*handle)));
    cluster_.start(node);
    must(cluster_.await_health(false));
  }
}

TEST_P(MountFaults, APowerCutNeitherFreesALockNorBringsOneBack) {
  const InodeId file = store(first_, kRootInode, "f", "x");
  const auto holder = open(first_, file);
  const auto rival = open(second_, file);
  for (int round = 0; round < 5; ++round) {
    must(first_.run(first_.vfs.locks().try_lock(*holder, kWholeFileLock)));
    restart_nodes(true);
    ASSERT_FALSE(second_.run(second_.vfs.locks().try_lock(*rival, kWholeFileLock)));
    must(first_.run(first_.vfs.locks().try_lock(*holder, {LockRequest::Type::kUnlock, 1, true})));
    restart_nodes(true);
    ASSERT_FALSE(must(second_.run(second_.vfs.locks().test_lock(*rival, kWholeFileLock))));
  }
}

TEST_P(MountFaults, BothNamesOfAnExchangeAreWholeAfterAPowerCut) {
  for (int round = 0; round < 20; ++round) {
    const std::array names{"a" + std::to_string(round), "b" + std::to_string(round)};
    const std::string content = noise(size_t{3} * kBlockSize - 1);
    const auto handle = open(first_, make(first_, kRootInode, names[round % 2], S_IFREG));
    // Securing another file would sync the same nodes.
    make(first_, kRootInode, names[1 - round % 2], S_IFIFO);
    must(first_.run(write_and_flush(*handle, 0, content)));
    must(first_.run(first_.vfs.names().rename(kRootInode, names[0], kRootInode, names[1],
                                              RenameMode::kExchange)));
    restart_nodes(true);
    const auto taken = second_.run(second_.vfs.names().lookup(kRootInode, names[1 - round % 2]));
    if (taken && S_ISREG(taken->data.mode())) EXPECT_TRUE(content_of(taken->id) == content);
  }
}

TEST_P(MountFaults, ADescriptorThatHasLostItsLockChangesNothing) {
  const InodeId file = store(first_, kRootInode, "f", "old");
  const auto stale = open(first_, file);
  must(first_.run(first_.vfs.locks().try_lock(*stale, kWholeFileLock)));
  first_.process.pause(1min);
  idle(70s);
  const auto fresh = open(first_, file);
  EXPECT_TRUE(
      first_.run(first_.vfs.attributes().set(file, {.size = 0}, stale->file)).is(Code::kRevoked));
  EXPECT_TRUE(first_.run(first_.vfs.files().allocate(*stale, FALLOC_FL_ZERO_RANGE, 0, 9))
                  .is(Code::kRevoked));
  EXPECT_TRUE(first_.run(stale->file->append(Bytes::copy_of("bad"))).is(Code::kRevoked));
  EXPECT_EQ(content_of(file), "old");
}

TEST_P(MountFaults, AStalledAppendStaysOutOfAFileThatWasTruncatedAndRewritten) {
  stall_appends(std::string(size_t{9} * kBlockSize, 'a'), [this](InodeId file) {
    std::string content(size_t{10} * kBlockSize, 'n');
    must(second_.run(second_.vfs.attributes().set(file, {.size = 0})));
    must(second_.run(write_and_flush(*open(second_, file), 0, content)));
    return content;
  });
}

TEST_P(MountFaults, AStalledAppendStaysOutOfAFileThatWasRewrittenInPlace) {
  stall_appends("line", [this](InodeId file) {
    std::string content(100, 'n');
    must(second_.run(write_and_flush(*open(second_, file), 0, content)));
    return content;
  });
}

TEST_P(MountFaults, AnAppendStaysOutOfAWriteThatHasStalledBeforeItsInode) {
  for (int round = 0; round < 25; ++round) {
    const InodeId file = store(first_, kRootInode, std::to_string(round), "old");
    const auto handle = open(first_, file);
    const std::string content(100, 'n');
    first_.spawn([](Task<Status> task) -> Task<> {
      EXPECT_TRUE(co_await task);
    }(write_and_flush(*handle, 0, content)));
    idle(round * 80us);
    first_.process.pause(1s);
    must(second_.run(open(second_, file)->file->append(Bytes::copy_of("line"))));
    idle(2s);
    EXPECT_THAT(content_of(file), testing::AnyOf(content, content + "line"));
  }
}

TEST_P(MountFaults, AStalledAppendStaysOutOfAHoleWhoseTruncationWasReaped) {
  stall_appends("line", [this](InodeId file) {
    must(second_.run(second_.vfs.attributes().set(file, {.size = 0})));
    must(second_.run(second_.vfs.attributes().set(file, {.size = 100})));
    idle(3s);
    return std::string(100, '\0');
  });
}

TEST_P(MountFaults, ADeadMountsLateWriteStaysOutOfAFileThatWasTruncatedAndRewritten) {
  for (int round = 0; round < 36; ++round) {
    const std::string name = "doomed" + std::to_string(round);
    const std::string content(size_t{8} * kBlockSize, 'n');
    const InodeId file = store(first_, kRootInode, name, std::string(content.size(), 'o'));
    {
      User doomed(world_, name);
      must(doomed.run(doomed.mount()));
      auto handle = open(doomed, file);
      // A part of a block, whole stripes, and a synced overwrite.
      const std::string late(round % 3 == 1 ? content.size() : 100, 'l');
      for (int i = 0; i < 2; ++i) must(doomed.run(write_and_sync(*handle, 0, "o")));
      doomed.spawn([](auto write, auto to, std::string bytes) -> Task<> {
        co_await to->file->table().catalog.client().runtime().sleep(40us);
        std::ignore = co_await write(*to, 0, bytes);
      }(round % 3 == 2 ? write_and_sync : write_and_flush, std::move(handle), late));
      idle(round / 3 * 80us);
      world_.delays[name] = 2s;
      idle(5ms);
    }
    must(second_.run(second_.vfs.attributes().set(file, {.size = 0})));
    must(second_.run(write_and_flush(*open(second_, file), 0, content)));
    idle(3s);
    EXPECT_TRUE(content_of(file) == content) << "round " << round;
  }
}

TEST_P(MountFaults, AWriteThatATruncationHasOvertakenIsMadeAgain) {
  for (const bool syncs : {false, true}) {
    const InodeId file = store_in_blocks(first_, syncs ? "synced" : "closed", "old");
    const auto handle = open(first_, file);
    for (int i = 0; i < 2; ++i) must(first_.run(write_and_sync(*handle, 0, "o")));
    // Otherwise the truncation would wait for this mount.
    first_.vfs.catalog().delegations().contention().note_recall(file);
    first_.process.enter([this] { first_.vfs.catalog().delegations().term().end(); });
    idle(100ms);
    std::optional<Status> written;
    world_.delays["first"] = 200ms;
    first_.spawn([](Task<Status> task, auto& out) -> Task<> {
      out.emplace(co_await task);
    }(syncs ? write_and_sync(*handle, 0, "l") : write_and_flush(*handle, 0, "l"), written));
    must(second_.run(second_.vfs.attributes().set(file, {.size = 0})));
    store_in_blocks(second_, file, "new");
    world_.delays.clear();
    ASSERT_TRUE(world_.run_until([&] { return written.has_value(); }, 1min));
    EXPECT_TRUE(written && *written);
    EXPECT_EQ(content_of(file), "lew");
  }
  EXPECT_TRUE(was_reached("stalled write refused"));
}

// As after a loss that has taken its inode back to before a truncation.
TEST_P(MountFaults, AFileWithABlockThatIsNewerThanItsInodeTakesWrites) {
  const InodeId file = store_in_blocks(first_, "f", "old");
  pb::Inode later = must(first_.run(first_.vfs.attributes().get(file))).data;
  later.set_generation(later.generation() + 1);
  Effects effects;
  must(first_.run(Blocks(first_.client, file, later).change({0, 0, Bytes::copy_of("n")}, effects)));
  must(first_.run(write_and_flush(*open(first_, file), 1, "ew")));
  must(first_.run(open(first_, file)->file->append(Bytes::copy_of("er"))));
  EXPECT_EQ(content_of(file), "newer");
}

TEST_P(MountFaults, WhatAnUnfinishedAppendHasLeftDoesNotShowBeforeABufferedWrite) {
  const InodeId file = store(first_, kRootInode, "f", "old");
  const auto appender = open(first_, file);
  must(first_.run(appender->file->table().catalog.run([file](Operation& operation) -> Task<Status> {
    CO_LET(pb::Inode * inode, co_await operation.inode(file));
    inode->set_claimed(7);
    co_return Ok{};
  })));
  Effects effects;
  must(first_.run(Blocks(first_.client, file, {}).change({0, 3, Bytes::copy_of("lost")}, effects)));
  const auto writer = open(second_, file);
  must(writer->file->write(8, Bytes::copy_of("new")));
  const std::string content = "old" + std::string(5, '\0') + "new";
  EXPECT_EQ(must(read(second_, *writer)), content);
  must(second_.run(Files::sync(*writer)));
  EXPECT_EQ(content_of(file), content);
}

TEST_P(MountFaults, AReadOfAFileThatWasRewrittenElsewhereInventsNoZeros) {
  for (const std::string& next : {std::string(), std::string(10, 'n')}) {
    const InodeId file =
        store(first_, kRootInode, "f" + next, std::string(size_t{2} * kBlockSize, 'o'));
    const auto reader = open(second_, file);
    must(first_.run(first_.vfs.attributes().set(file, {.size = 0})));
    must(first_.run(write_and_flush(*open(first_, file), 0, next)));
    idle(600ms);
    EXPECT_EQ(must(read(second_, *reader)), next);
  }
  EXPECT_TRUE(was_reached("read repeated after a truncation"));
}

class Leases : public Scenario {
 protected:
  // More than one record can list.
  static constexpr int kManyFiles = kMostPages * kPageSize / 8 + 100;

  Leases() : Scenario(tiny_but_roomy()) {}
  static pb::Settings tiny_but_roomy() {
    pb::Settings roomy = settings();
    roomy.set_bucket_size(16 * kMiB);
    return roomy;
  }
};

TEST_F(Leases, AFileThatIsOpenedBeforeTheFirstLeaseIsNotDeleted) {
  const InodeId file = store(first_, kRootInode, "f", "content");
  User late(world_, "late");
  must(late.run(late.connect()));
  // As if its lease were held up.
  late.spawn([](User& self) -> Task<> {
    co_await self.process.sleep(5s);
    self.vfs.start();
  }(late));
  const auto handle = open(late, file);
  must(first_.run(first_.vfs.names().remove(kRootInode, "f", false)));
  idle(20s);
  EXPECT_EQ(must(read(late, *handle)), "content");
}

TEST_F(Leases, MoreOpenFilesThanOneRecordCanListAllLiveUntilTheyAreClosed) {
  std::vector<std::unique_ptr<FileHandle>> handles;
  handles.reserve(kManyFiles);
  for (int i = 0; i < kManyFiles; ++i)
    handles.push_back(open(first_, make(first_, kRootInode, std::to_string(i), S_IFREG)));
  for (int i = 0; i < kManyFiles; i += 50)
    must(second_.run(second_.vfs.names().remove(kRootInode, std::to_string(i), false)));
  idle(1min);
  for (int i = 0; i < kManyFiles; i += 50) must(first_.run(write_and_sync(*handles[i], 0, "x")));
  handles.clear();
  idle(10s);
  EXPECT_EQ(must(cluster_.status()).files(0).records(), 0);
  const uint64_t records = must(cluster_.status()).files(1).records();
  must(first_.run(first_.vfs.stop()));
  idle(1s);
  EXPECT_EQ(must(cluster_.status()).files(1).records(), records - 64 - 3)
      << "the lease, the serials and the mailbox";
  EXPECT_TRUE(was_reached("open files spilled from the lease"));
}

TEST_F(Leases, ADeadMountsLongListOfOpenFilesIsCleanedUp) {
  store(first_, kRootInode, "kept", "");
  idle(2s);
  const pb::VolumeStatus before = must(cluster_.status());
  {
    User doomed(world_, "doomed");
    must(doomed.run(doomed.mount()));
    std::vector<std::unique_ptr<FileHandle>> handles;
    for (int i = 0; i < 100; ++i) {
      handles.push_back(open(doomed, store_in_blocks(first_, "f", "x")));
      must(first_.run(first_.vfs.names().remove(kRootInode, "f", false)));
    }
    idle(10s);
    EXPECT_EQ(must(cluster_.status()).files(0).records(), 100);
  }
  idle(1min);
  for (const int file : {0, 1})
    EXPECT_EQ(must(cluster_.status()).files(file).records(), before.files(file).records());
}

TEST_F(Leases, ADeadMountsBlockWhoseInodeAPowerCutTookIsRemoved) {
  {
    User doomed(world_, "doomed");
    must(doomed.run(doomed.mount()));
    const InodeId made = store(doomed, kRootInode, "f", "");
    const InodeId undone{raw(made) + raw(make_inode_id(1, 0))};
    Effects effects;
    must(
        doomed.run(Blocks(doomed.client, undone, {}).change({0, 0, Bytes::copy_of("x")}, effects)));
    idle(2s);
    ASSERT_EQ(must(cluster_.status()).files(0).records(), 1);
  }
  idle(1min);
  EXPECT_EQ(must(cluster_.status()).files(0).records(), 0);
  EXPECT_TRUE(was_reached("blocks without an inode swept"));
}

TEST_F(Leases, AVolumeOfFormat1RefusesMoreOpenFilesThanALeaseCanList) {
  World world(1);
  Cluster old(world, tiny_but_roomy(), 6, 1);
  User user(world, "user");
  must(user.run(user.mount()));
  std::vector<std::unique_ptr<FileHandle>> handles;
  Result<Inode> made = Inode();
  while ((made = user.run(user.vfs.names().create({}, kRootInode, std::to_string(handles.size()),
                                                  {S_IFREG})))) {
    handles.push_back(user.vfs.files().open_new(*made, O_RDWR));
    ASSERT_LT(handles.size(), kManyFiles);
  }
  EXPECT_EQ(errno_of(made.error()), ENFILE);
  User other(world, "other");
  must(other.run(other.mount()));
  world.run_until([] { return false; }, 1min);
  must(user.run(write_and_sync(*handles.front(), 0, "x")));
}

TEST_F(Leases, AFileHandleOpensNoDeletedFile) {
  const InodeId file = store(first_, kRootInode, "f", "content");
  EXPECT_EQ(must(second_.run(second_.vfs.names().lookup(file, "."))).id, file);
  must(first_.run(first_.vfs.names().remove(kRootInode, "f", false)));
  EXPECT_TRUE(fails_with(second_.run(open_file(second_.vfs, file, O_RDONLY)), ESTALE));
  EXPECT_TRUE(fails_with(second_.run(second_.vfs.names().lookup(file, ".")), ESTALE));
}

}  // namespace
}  // namespace lhrs::sim
