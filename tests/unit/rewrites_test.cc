#include <gmock/gmock.h>

#include "common/runtime/coverage.h"
#include "server/store/shard.h"
#include "tests/unit/crashing_tables.h"

namespace lhrs {
namespace {

// The second parity member of a group, whose Δ-records all change one rank.
class Rewrites : public testing::TestWithParam<const char*>, protected CrashingTables {
 protected:
  static constexpr uint32_t kPage = 256;
  static constexpr uint32_t kRecord = 16 * kPage;
  static constexpr Rank kRank = make_rank(12, 0);
  static constexpr uint32_t kPosition = 5;

  Rewrites() {
    settings_.set_page_size(kPage);
    settings_.set_code(GetParam());
    member_.mutable_group()->set_size(4);
    member_.set_position(kPosition);
    member_.set_whole(true);
    restart(false);
  }

  void restart(bool cut_power) {
    shard_.reset();
    store_.reset();
    reopen_tables(cut_power);
    process_->enter([&] {
      store_ = std::make_unique<NodeStore>(*process_, disk_, *tables_, settings_);
      shard_ = std::make_unique<Shard>(*store_, ShardId{1}, member_);
      store_->start({ShardId{1}});
    });
  }
  void apply(uint32_t offset, uint32_t length) {
    Delta& delta = deltas_.emplace_back(pb::Delta(), Parts{random_bytes(length)});
    delta.message.set_number(deltas_.size());
    pb::CellChange& change = *delta.message.add_changes();
    change.set_rank(raw(kRank));
    change.set_offset(offset);
    change.mutable_cell()->set_length(kRecord);
    change.mutable_cell()->mutable_key();
    process_->enter([&] { shard_->apply(2, delta); });
  }
  bool holds_all_deltas() const {
    const Bytes column = Bytes::zeros(kRecord);
    for (const Delta& delta : deltas_) {
      xor_into(delta.payloads[0].span(),
               column.span().subspan(delta.message.changes(0).offset(), delta.payloads[0].size()));
    }
    const Bytes parity = shard_->scheme().code().encode(kPosition, {{}, {}, column, {}}, kRecord);
    const auto held = shard_->peek(kRank, shard_->load(kRank), 0, kRecord).bytes;
    return held && padded(*held, parity.size()).text() == parity.text();
  }
  bool can_hand_its_log_on() const {
    const StoredColumn& column = shard_->column(2);
    for (DeltaNumber number = column.trimmed(); number < column.applied(); ++number) {
      if (column.log.read(number + 1).payloads[0].text() != deltas_[raw(number)].payloads[0].text())
        return false;
    }
    return true;
  }

  pb::Settings settings_ = default_settings();
  pb::MemberRecord member_;
  std::vector<Delta> deltas_;
  std::unique_ptr<NodeStore> store_;
  std::unique_ptr<Shard> shard_;
};

TEST_P(Rewrites, NewBytesDoNotReachTheLog) {
  const auto logged = [&] { return disk_.read_log(0).size() + disk_.read_log(1).size(); };
  const size_t before = logged();
  apply(0, kRecord);
  apply(0, kRecord);
  run(tables_->sync());
  EXPECT_LT(logged() - before, kRecord / 2);

  restart(true);
  EXPECT_TRUE(holds_all_deltas());
  EXPECT_TRUE(can_hand_its_log_on());
}

TEST_P(Rewrites, APowerCutKeepsAPrefixWithAllThatWasSynced) {
  path_counts().clear();
  size_t synced = 0;
  for (int step = 0; step < 3000 && deltas_.size() < 300; ++step) {
    const uint64_t kind = world_.below(12);
    if (kind < 2) {
      restart(kind == 0);
      ASSERT_GE(raw(shard_->applied(2)), kind == 0 ? synced : deltas_.size()) << step;
      deltas_.resize(synced = raw(shard_->applied(2)));
      ASSERT_TRUE(shard_->record().whole() && holds_all_deltas() && can_hand_its_log_on()) << step;
    } else if (kind == 2) {
      run(world_.one_in(2) ? tables_->sync() : tables_->checkpoint());
      synced = deltas_.size();
    } else if (kind == 3) {
      process_->enter([&] { shard_->trim(2, DeltaNumber{world_.below(synced + 1)}, true); });
    } else if (kind < 7) {
      world_.run_until([] { return false; }, world_.up_to(world_.one_in(2) ? 2ms : 700ms));
    } else {
      const auto length =
          static_cast<uint32_t>(kind == 7 ? 9 : kRecord - world_.below(kRecord / 3));
      apply(world_.below(kRecord - length + 1), length);
    }
  }
  for (const char* path : {"log ended before a torn slot", "payload made again from its slots",
                           "shared slot copied on write"})
    EXPECT_GT(path_counts()[path], 0) << path;
}

TEST_P(Rewrites, RotInASyncedSlotUndoesNothingButHasTheMemberLearn) {
  apply(0, kRecord);
  apply(0, 9);
  run(tables_->sync());
  ASSERT_TRUE(disk_.flip_bit());
  restart(true);
  EXPECT_EQ(shard_->applied(2), DeltaNumber{2});
  EXPECT_FALSE(shard_->record().whole());
  EXPECT_GT(path_counts()["payload lost with its slot"], 0);
  EXPECT_TRUE(can_hand_its_log_on());
}

TEST_P(Rewrites, ASlotThatOnlyTheLogKeepsIsFreedWithItAndKeepsNobodyWaiting) {
  apply(0, kRecord);
  apply(0, kRecord);
  world_.run_until([] { return false; }, 5s);
  EXPECT_FALSE(store_->settling());
  apply(0, kRecord);
  process_->enter([&] { shard_->trim(2, DeltaNumber{3}, true); });
  world_.run_until([] { return false; }, 5s);
  apply(0, kRecord);
  EXPECT_EQ(shard_->load(kRank).slot(), 0);
}

INSTANTIATE_TEST_SUITE_P(Codes, Rewrites,
                         testing::Values("rs8", "rs16", "evenodd", "convolutional"),
                         [](const auto& code) { return std::string(code.param); });

}  // namespace
}  // namespace lhrs
