#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include "common/coding/checksum.h"
#include "common/runtime/coverage.h"
#include "server/store/patches/patch_sums.h"
#include "server/store/shard.h"
#include "tests/unit/crashing_tables.h"

namespace lhrs {
namespace {

class Patches : public testing::Test, protected CrashingTables {
 protected:
  static constexpr uint32_t kPage = 4096;
  static constexpr uint32_t kRecord = 4 * kPage;
  static constexpr Place kPlace{ShardId{1}, make_rank(14, 0)};

  static ShareLayout layout() { return {std::move(*make_scheme(default_settings(), {.size = 4}))}; }

  void restart(bool cut_power) {
    background_.cancel();
    ranks_.reset();
    reopen_tables(cut_power);
    ranks_ = std::make_unique<RankStore>(*process_, disk_, *tables_, kPage);
    EXPECT_THAT(ranks_->open_shard(kPlace.shard, layout()), testing::IsEmpty());
  }

  void add(const Patch& patch) {
    WriteBatch batch;
    pb::RankRecord record = ranks_->load(kPlace);
    EXPECT_TRUE(ranks_->add(batch, kPlace, record, patch));
    save_record(batch, kPlace, record);
    tables_->write(batch);
  }

  // Returns the record's bytes afterwards.
  std::string patch_at_random(std::string bytes) {
    const auto offset = static_cast<uint32_t>(world_.below(kRecord));
    const size_t length = 1 + world_.below(kRecord - offset);
    // Some patches zero their range, which makes holes.
    const Bytes payload =
        world_.one_in(4) ? Bytes::copy_of(bytes.substr(offset, length)) : random_bytes(length);
    add({0, offset, payload});
    const Bytes changed = Bytes::copy_of(bytes);
    xor_into(payload.span(), changed.span().subspan(offset, length));
    return std::string(changed.text());
  }

  std::string contents() const {
    return std::string(
        ranks_->read(kPlace, ranks_->load(kPlace), 0, kRecord).value_or(Bytes()).text());
  }

  Task<> destage() { co_await ranks_->destager().destage(); }

  std::unique_ptr<RankStore> ranks_;
  Scope background_;
};

TEST_F(Patches, APowerCutAtAnyPointOfADestagingKeepsAllThatWasSynced) {
  path_counts().clear();
  restart(false);
  std::vector<std::string> since_sync{contents()};
  for (int step = 0; step < 10000 && !HasFailure(); ++step) {
    const uint64_t kind = world_.below(24);
    if (kind == 0) {
      restart(true);
      ASSERT_NE(std::ranges::find(since_sync, contents()), since_sync.end()) << step;
      since_sync = {contents()};
    } else if (kind == 1) {
      restart(false);
    } else if (kind == 2) {
      run(world_.one_in(2) ? tables_->sync() : tables_->checkpoint());
      since_sync = {since_sync.back()};
    } else if (kind < 14) {
      if (background_.empty()) process_->enter([&] { background_.spawn(destage()); });
      world_.run_until([] { return false; }, 200us);
    } else {
      since_sync.push_back(patch_at_random(since_sync.back()));
    }
    ASSERT_TRUE(contents() == since_sync.back()) << step;
  }
  EXPECT_GT(path_counts()["torn page mended"], 0);
}

TEST_F(Patches, APageIsMendedWhicheverOfItsSectorsWereWritten) {
  constexpr size_t kSector = 512;
  PatchJournal::Left left{
      kPlace.rank, {}, {{0, 0, random_bytes(kPage)}}, {{0, 9, random_bytes(99)}}};
  const Bytes old = random_bytes(kPage);
  const Bytes right = Bytes::copy_of(old.text());
  for (const Patch& patch : {left.first[0], left.later[0]}) layout().apply(patch, 0, right.span());

  left.hashes[0] = hash_bytes(right.text());
  const PatchSums sums(left, layout(), kRecord);

  for (uint32_t written = 0; written < 256; ++written) {
    const Bytes page = Bytes::copy_of(old.text());
    for (size_t at = 0; at < kPage; at += kSector) {
      if ((written >> (at / kSector) & 1) != 0)
        xor_into(left.first[0].payload.span().subspan(at, kSector),
                 page.span().subspan(at, kSector));
    }
    ASSERT_TRUE(sums.bring_up(page.span(), 0)) << written;
    ASSERT_TRUE(page.text() == right.text()) << written;
  }
  old.span()[700] ^= 1;
  EXPECT_FALSE(sums.bring_up(old.span(), 0));
}

TEST_F(Patches, AnOverwriteThatLeavesThePagesCrcAsItWasIsNotUndone) {
  restart(false);
  add({0, 0, random_bytes(kPage)});
  run(destage());
  // The polynomial of CRC32C: the difference of two structures that each end in their own CRC.
  const Patch patch{0, 100, Bytes::copy_of("\xf1\x76\xec\x05\x01")};
  const uint32_t before = ranks_->load(kPlace).checksums(0);
  add(patch);
  ASSERT_EQ(ranks_->load(kPlace).checksums(0), before);
  const std::string written = contents();
  run(tables_->sync());
  restart(true);
  EXPECT_TRUE(contents() == written);
}

TEST_F(Patches, AnOverwriteReachesTheLogOnce) {
  restart(false);
  NodeStore store(*process_, disk_, *tables_, default_settings());
  pb::MemberRecord member;
  member.mutable_group()->set_size(4);
  member.set_whole(true);
  Shard shard(store, ShardId{2}, member);
  const auto logged = [&] { return disk_.read_log(0).size() + disk_.read_log(1).size(); };
  const size_t before = logged();

  Delta delta{{}, {random_bytes(kRecord)}};
  delta.message.set_number(1);
  pb::CellChange& change = *delta.message.add_changes();
  change.set_rank(raw(kPlace.rank));
  change.mutable_cell()->set_length(kRecord);
  change.mutable_cell()->mutable_key();
  process_->enter([&] { shard.apply(0, delta); });
  run(tables_->sync());
  EXPECT_GT(logged() - before, kRecord);
  EXPECT_LT(logged() - before, kRecord + kKiB);

  restart(true);
  const Place place{ShardId{2}, kPlace.rank};
  ranks_->open_shard(place.shard, layout());
  EXPECT_TRUE(ranks_->read(place, ranks_->load(place), 0, kRecord).value_or(Bytes()).text() ==
              delta.payloads[0].text());
}

}  // namespace
}  // namespace lhrs
