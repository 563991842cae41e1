#include <gmock/gmock.h>

#include "fs/data/block_map.h"
#include "tests/sim/scenario.h"

namespace lhrs::sim {
namespace {

// Records that are larger than a page and were written one by one, as the blocks of small files
// are. The number of groups follows the bucket size.
class Sorting : public Scenario {
 protected:
  static constexpr uint64_t kRecords = 1600;
  static constexpr GroupId kFirstGroup{FileId::kBlocks, 0, 4};

  Sorting() : Scenario(with_groups(1)) {
    world_.limits.bytes_to_split_in_place = 1;
    restart_daemons();
    for (uint64_t number = 0; number < kRecords; ++number) put(number);
  }

  static pb::Settings with_groups(uint64_t groups) {
    pb::Settings chosen = settings();
    chosen.set_max_parity(2);
    chosen.set_bucket_size(kRecords * kBlockSize / 4 / groups);
    return chosen;
  }
  void restart_daemons() {
    for (uint32_t machine = 0; machine < cluster_.machines(); ++machine) cluster_.kill(machine);
    cluster_.start_all();
    must(cluster_.await_health(true));
  }
  void ask_for_groups(uint64_t groups) {
    pb::Settings changes;
    changes.set_bucket_size(with_groups(groups).bucket_size());
    must(cluster_.tune(changes));
  }
  pb::FileStatus settle() {
    must(cluster_.await_health(true));
    must(cluster_.check_parity());
    return must(cluster_.status()).files(0);
  }
  void grow_to(uint64_t groups) {
    ask_for_groups(groups);
    EXPECT_GE(settle().data_buckets(), 4 * groups);
  }

  static Key key(uint64_t number) { return block_key(InodeId{number + 1000}, 0); }
  void change(uint64_t number, pb::Change::Kind kind, const std::string& bytes) {
    pb::Write request;
    request.add_changes()->set_kind(kind);
    *request.mutable_changes(0)->mutable_key() = to_message(key(number));
    must(first_.run(
        first_.client.write(FileId::kBlocks, key(number).hash, request, {Bytes::copy_of(bytes)})));
  }
  void put(uint64_t number) {
    values_[number] = noise(kBlockSize * 5 / 8 + world_.below(kBlockSize * 3 / 8));
    change(number, pb::Change::PUT, values_[number]);
  }
  void put_until_splits(uint64_t splits, const std::function<uint64_t(uint64_t turn)>& number) {
    // Beside users, cloning may rest for 10 s after each group.
    const Time deadline = world_.now() + 40s;
    for (uint64_t turn = 0; path_counts()["split"] < splits; ++turn, idle(500us)) {
      ASSERT_LT(world_.now(), deadline);
      put(number(turn));
    }
  }
  void erase_if(const std::function<bool(uint64_t number)>& is_doomed) {
    for (uint64_t number = 0; number < kRecords; ++number) {
      if (is_doomed(number) && values_.erase(number) > 0) change(number, pb::Change::ERASE, "");
    }
  }
  void expect_all_records() {
    std::map<uint64_t, std::string> found;
    const auto take = [&found](Found& page) {
      for (const Record& record : page.records)
        found[raw(inode_of_block(record.key)) - 1000] = record.bytes.text();
      return true;
    };
    must(second_.run(second_.client.scan(FileId::kBlocks, {}, take)));
    EXPECT_TRUE(found == values_);
  }
  void expect_all_records_without_two_nodes() {
    cluster_.kill(1);
    cluster_.kill(4);
    expect_all_records();
  }

  // The node and slot of each record.
  std::map<std::string, std::pair<uint32_t, uint64_t>> data_slots() {
    std::map<std::string, std::pair<uint32_t, uint64_t>> slots;
    for (uint32_t node = 1; node < cluster_.machines(); ++node) {
      for (uint32_t group = 0; group < 64; ++group) {
        const Shard* shard = cluster_.shard(node, {FileId::kBlocks, group, 4});
        if (shard == nullptr || shard->is_parity()) continue;
        shard->list(raw(shard->position()), "", "", [&](std::string_view name, Rank rank) {
          slots[std::string(name)] = {node, shard->load(rank).slot()};
          return true;
        });
      }
    }
    return slots;
  }

  const pb::View& first_view() {
    must(first_.run(first_.connect()));
    return *first_.client.locator().map().view(kFirstGroup);
  }
  const Shard& shard_at(int position) {
    return *cluster_.shard(first_view().seats(position).node(), kFirstGroup);
  }
  void close_ranks_of(int column) {
    pb::MemberRequest request;
    request.mutable_close_ranks()->set_generation(1);
    const pb::View view = first_view();
    must(first_.run(
        first_.client.caller().call(first_.client.locator().map().node(node_of(view.seats(column))),
                                    member_request(view, request))));
  }

  // The nodes at these positions lose their folders, and the operator accepts that.
  void lose(const std::vector<int>& positions) {
    const pb::View view = first_view();
    for (const int position : positions) cluster_.wipe(view.seats(position).node());
    cluster_.start_all();
    idle(5s);
    pb::Request request;
    request.mutable_accept_loss();
    must(first_.run(first_.ask(request)));
  }

  static uint64_t sorted() { return path_counts()["record sorted into a stripe"]; }
  static void expect_no_parity_updated_by_deltas() {
    EXPECT_FALSE(was_reached("offer of a clone declined"));
    EXPECT_FALSE(was_reached("dead cell taken out of its stripe"));
    EXPECT_FALSE(was_reached("record moved out of a sparse stripe"));
  }

  std::map<uint64_t, std::string> values_;
};

TEST_F(Sorting, SplitsAndMergesLeaveTheDataInItsSlots) {
  grow_to(4);
  const auto before = data_slots();
  ASSERT_EQ(before.size(), kRecords);
  grow_to(16);
  EXPECT_TRUE(data_slots() == before);
  pb::Settings changes;
  changes.set_bucket_size(with_groups(2).bucket_size());
  must(cluster_.tune(changes));
  EXPECT_LT(settle().data_buckets(), 4 * 8);
  EXPECT_TRUE(data_slots() == before);
  expect_no_parity_updated_by_deltas();
  expect_all_records_without_two_nodes();
}

TEST_F(Sorting, TwoSplitsEncodeLittleParityAndFourEncodeItAboutOnce) {
  grow_to(4);
  EXPECT_LT(sorted(), kRecords / 4);
  ask_for_groups(16);
  const pb::FileStatus blocks = settle();
  EXPECT_GT(sorted(), kRecords / 2);
  EXPECT_LT(sorted(), kRecords * 3 / 2);
  EXPECT_LT(blocks.parity_bytes(), blocks.data_bytes() * 0.8);
}

TEST_F(Sorting, RecordsThatComeThroughoutTheSplitsAreNotCopied) {
  uint64_t copies = 0;
  world_.on_frame = [&](const std::string& /*from*/, const std::string& /*to*/,
                        const Parts& frame) {
    pb::Request request;
    if (frame.empty() || !parse(frame.front().text(), request) ||
        FileId{static_cast<uint8_t>(request.access().file())} != FileId::kBlocks)
      return;
    copies +=
        std::ranges::count(request.access().import().changes(), pb::Change::PUT, &pb::Change::kind);
  };
  ask_for_groups(2);
  put_until_splits(4, [](uint64_t turn) { return kRecords + turn; });
  world_.on_frame = nullptr;
  EXPECT_TRUE(was_reached("new record waits for a step"));
  EXPECT_EQ(copies, 0);
  settle();
  expect_no_parity_updated_by_deltas();
  expect_all_records_without_two_nodes();
}

TEST_F(Sorting, LeftoversThatAreErasedSlowlyStillGoWithoutParityUpdates) {
  world_.limits.records_per_cleanup = 1;
  restart_daemons();
  ask_for_groups(2);
  ASSERT_TRUE(world_.run_until([] { return path_counts()["split"] == 4; }, 1min));
  for (const int column : {1, 2, 3})
    world_.delays[Cluster::host(first_view().seats(column).node())] = 80ms;
  idle(20s);
  EXPECT_EQ(settle().data_buckets(), 8);
  expect_no_parity_updated_by_deltas();
}

TEST_F(Sorting, AMergeFillsTheGapsThatDeletionsHaveLeft) {
  world_.limits.quiet_before_merging = 0s;
  restart_daemons();
  erase_if([](uint64_t /*number*/) { return true; });
  pb::Settings changes;
  changes.set_bucket_size(with_groups(8).bucket_size());
  must(cluster_.tune(changes));
  for (uint64_t number = 0; number < kRecords; ++number) put(number);
  settle();
  erase_if([](uint64_t number) { return number % 8 != 0; });
  const pb::FileStatus blocks = settle();
  EXPECT_TRUE(was_reached("sparse ranks sorted"));
  EXPECT_LT(blocks.parity_bytes(), blocks.data_bytes());
  expect_all_records_without_two_nodes();
}

TEST_F(Sorting, APowerCutAtAnyMomentOfASortLosesNothing) {
  world_.limits.records_per_export = 8;
  grow_to(4);
  restart_daemons();
  ask_for_groups(8);
  for (uint64_t turn = 0; turn < 12; ++turn) {
    const uint64_t before = sorted();
    ASSERT_TRUE(world_.run_until([before] { return sorted() > before; }, 1min));
    idle(turn * turn * 100us);
    for (uint32_t machine = 0; machine < cluster_.machines(); ++machine)
      cluster_.cut_power(machine);
    cluster_.start_all();
  }
  EXPECT_GE(settle().data_buckets(), 4 * 8);
  expect_all_records_without_two_nodes();
}

TEST_F(Sorting, ARecordThatChangesWhileItIsSortedKeepsItsChange) {
  grow_to(4);
  ask_for_groups(8);
  put_until_splits(28, [this](uint64_t /*turn*/) { return world_.below(kRecords); });
  ASSERT_TRUE(was_reached("record changed while it was sorted"));
  settle();
  expect_all_records_without_two_nodes();
}

TEST_F(Sorting, RotIsNotEncodedIntoNewParity) {
  grow_to(4);
  for (uint64_t number = 0; number < kRecords; number += 50) {
    if (key(number).hash % 4 != 0) continue;
    for (uint32_t node = 1; node < cluster_.machines(); ++node) {
      if (data_slots().at(key(number).name).first == node)
        cluster_.disk(node).spoil(values_[number].substr(0, 16));
    }
  }
  ask_for_groups(8);
  must(cluster_.await_health(true));
  EXPECT_TRUE(was_reached("checksum failed"));
  EXPECT_EQ(must(cluster_.scrub()).lost(), 0);
  settle();
  expect_all_records_without_two_nodes();
}

TEST_F(Sorting, DeletingInBulkClosesTheRanksAndAFewDeletionsDoNot) {
  world_.limits.pages_deleted_to_close = 1;
  restart_daemons();
  erase_if([](uint64_t number) { return number < kRecords / 50; });
  settle();
  EXPECT_EQ(shard_at(0).generation(), 0);
  erase_if([](uint64_t /*number*/) { return true; });
  EXPECT_EQ(settle().parity_bytes(), 0);
  EXPECT_GT(path_counts()["void stripe dropped"], kRecords * 3 / 4);
}

TEST_F(Sorting, ARankIsDroppedUnreadOnlyOnceAllColumnsHaveClosedIt) {
  world_.limits.pages_deleted_to_close = UINT32_MAX;
  restart_daemons();
  erase_if([](uint64_t number) { return key(number).hash % 4 == 3; });
  settle();
  for (const int column : {0, 1, 2}) close_ranks_of(column);
  erase_if([](uint64_t number) { return number % 2 == 0; });
  settle();
  ASSERT_EQ(shard_at(3).generation(), 0);
  EXPECT_FALSE(was_reached("void stripe dropped"));
  EXPECT_TRUE(was_reached("dead cell taken out of its stripe"));

  uint64_t last = kRecords;
  while (key(last).hash % 4 != 3) ++last;
  put(last);
  EXPECT_EQ(shard_at(3).generation(), 1) << "as the other columns have";
  erase_if([](uint64_t /*number*/) { return true; });
  EXPECT_EQ(settle().records(), 1);
  EXPECT_TRUE(was_reached("void stripe dropped"));
}

TEST_F(Sorting, ASplitThatJustFitsCopiesItsRecords) {
  const uint64_t bucket = settle().data_bytes() / 4;
  for (uint32_t node = 1; node < cluster_.machines(); ++node) {
    const DiskSpace space = cluster_.disk(node).space();
    // A third of a small disk is its reserve, and a sixteenth the headroom.
    cluster_.disk(node).capacity = (space.total - space.free + bucket * 5 / 4) * 48 / 29;
  }
  idle(1s);
  grow_to(2);
  EXPECT_EQ(sorted(), 0);
}

TEST_F(Sorting, AnOutdatedBucketKeepsItsRanksClosed) {
  close_ranks_of(0);
  const uint32_t node = first_view().seats(0).node();
  cluster_.terminate(node);
  idle(2s);
  uint64_t added = kRecords;
  while (key(added).hash % 4 != 0) ++added;
  put(added);
  lose({4, 5});
  must(cluster_.await_health(true));
  ASSERT_TRUE(was_reached("outdated bucket kept"));
  EXPECT_EQ(cluster_.shard(node, kFirstGroup)->generation(), 1);
}

TEST_F(Sorting, ALostRecordLeavesNoDeadCellInTheParityOfItsClosedRank) {
  for (const int column : {0, 1, 2, 3}) close_ranks_of(column);
  settle();
  lose({0, 1, 2});
  must(cluster_.await_health(true));
  ASSERT_TRUE(was_reached("record given up"));
  expect_no_parity_updated_by_deltas();
  must(cluster_.check_parity());
}

}  // namespace
}  // namespace lhrs::sim
