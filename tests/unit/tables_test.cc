#include "server/store/tables.h"

#include <gtest/gtest.h>

#include "common/addressing/settings.h"
#include "common/runtime/simulated/simulated_disk.h"
#include "server/store/shard.h"

namespace lhrs {
namespace {

class NodeTables : public testing::Test {
 protected:
  using Entries = std::map<std::string, std::string>;

  void run(Task<> task) {
    Scope scope;
    process_->enter([&] { scope.spawn(std::move(task)); });
    world_.run_until([&] { return scope.empty(); }, 1min);
  }

  void crash() {
    background_.cancel();
    tables_.reset();
    process_ = std::make_unique<SimulatedProcess>(world_, "node");
    disk_.attach(*process_);
  }

  void reopen() {
    crash();
    tables_ = std::make_unique<Tables>(*process_, disk_);
    run(tables_->open());
  }

  Entries entries() const {
    Entries all;
    for (const char* prefix : {"j", "s"}) {
      tables_->scan_prefix(prefix,
                           [&](auto key, auto value) { return all.emplace(key, value).second; });
    }
    return all;
  }

  void change_at_random(Entries& model) {
    WriteBatch batch;
    for (uint64_t count = 1 + world_.below(3); count > 0; --count) {
      const std::string key = (world_.one_in(3) ? "j" : "s") + std::to_string(world_.below(40));
      if (world_.one_in(20)) {
        batch.erase_prefix(key);
        std::erase_if(model, [&](const auto& entry) { return entry.first.starts_with(key); });
      } else if (world_.one_in(4)) {
        batch.erase(key);
        model.erase(key);
      } else {
        batch.put(key, Bytes::copy_of(model[key] = std::to_string(world_.random())));
      }
    }
    tables_->write(batch);
  }

  World world_{1};
  SimulatedDisk disk_{world_};
  std::unique_ptr<SimulatedProcess> process_;
  std::unique_ptr<Tables> tables_;
  Scope background_;
};

TEST_F(NodeTables, APowerCutKeepsAPrefixOfTheBatchesAndAllThatWasSynced) {
  reopen();
  std::vector<Entries> since_sync{{}};
  for (int step = 0; step < 20000; ++step) {
    const uint64_t kind = world_.below(40);
    if (kind == 0) {
      crash();
      disk_.cut_power();
      reopen();
      ASSERT_NE(std::ranges::find(since_sync, entries()), since_sync.end()) << step;
      since_sync = {entries()};
    } else if (kind == 1) {
      reopen();
    } else if (kind == 2) {
      run(tables_->sync());
      since_sync = {since_sync.back()};
    } else if (kind < 6) {
      process_->enter(
          [&] { background_.spawn(kind == 3 ? tables_->shrink() : tables_->checkpoint()); });
    } else {
      since_sync.push_back(since_sync.back());
      change_at_random(since_sync.back());
      world_.run_until([] { return false; }, 500us);
    }
    ASSERT_EQ(entries(), since_sync.back()) << step;
  }
}

TEST_F(NodeTables, RotInASyncedRecordIsNotTakenForTheEndOfTheLog) {
  reopen();
  Entries model;
  for (int batch = 0; batch < 20; ++batch) {
    change_at_random(model);
    run(tables_->sync());
  }
  const Bytes log = disk_.read_log(1);
  const size_t at = log.text().find(model.begin()->second);
  ASSERT_LT(at, log.size() - 100);
  disk_.write_log(1, at, view_of("x"));
  EXPECT_THROW(reopen(), DiskFailure);
}

TEST_F(NodeTables, AShardThatWasHalfDroppedFreesItsSlotsAfterACrash) {
  constexpr ShardId kShard{1};
  constexpr uint32_t kPage = 64;
  pb::Settings settings;
  settings.set_page_size(kPage);
  reopen();
  auto store = std::make_unique<NodeStore>(*process_, disk_, *tables_, settings);
  store->ranks().open_shard(kShard, {std::move(*make_scheme(default_settings(), {.size = 4}))});
  for (uint32_t index = 0; index < 3 * world_.limits.ranks_per_slice; ++index) {
    const Place place{kShard, make_rank(class_for(2 * kPage, kPage), index)};
    WriteBatch batch;
    pb::RankRecord record;
    store->ranks().replace(batch, place, record, Bytes::copy_of(std::string(kPage + 1, 'x')));
    save_record(batch, place, record);
    store->write(batch);
  }
  process_->enter([&] { store->drop_shard(kShard); });
  store.reset();
  reopen();
  ASSERT_FALSE(entries().empty());

  store = std::make_unique<NodeStore>(*process_, disk_, *tables_, settings);
  process_->enter([&] { store->start({}); });
  world_.run_until([] { return false; }, 10s);
  EXPECT_EQ(entries(), Entries());
  EXPECT_TRUE(disk_.list_files().empty());
}

TEST_F(NodeTables, ALogWithRoomToSpareCarriesItsJournalOverLessOften) {
  reopen();
  WriteBatch batch;
  batch.put("j", Bytes::zeros(kKiB));
  tables_->write(batch);
  run(tables_->checkpoint());
  for (int journals = 2; journals <= 16; ++journals) {
    tables_->write(batch);
    EXPECT_EQ(tables_->wants_checkpoint(1, 0), journals > 3);
    EXPECT_EQ(tables_->wants_checkpoint(1, kGiB), journals > 15);
  }
}

TEST_F(NodeTables, ALearnerThatASalvageHasTouchedKnowsNoDeparture) {
  reopen();
  NodeStore store(*process_, disk_, *tables_, default_settings());
  pb::MemberRecord record;
  record.mutable_group()->set_size(4);
  record.set_whole(true);
  Shard learner(store, ShardId{1}, record);
  Shard whole(store, ShardId{2}, record);
  for (Shard* shard : {&learner, &whole}) shard->conclude(0, Epoch{1}, {});

  learner.begin_learning();
  ASSERT_TRUE(learner.column(0).departure);
  learner.assume(0, make_rank(class_for(1, store.page_size()), 0), {});
  EXPECT_FALSE(learner.column(0).departure);

  whole.adopt(0, {}, true);
  whole.begin_learning();
  EXPECT_FALSE(whole.column(0).departure);
}

}  // namespace
}  // namespace lhrs
