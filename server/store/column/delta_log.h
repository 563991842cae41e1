#pragma once

#include <deque>
#include <set>

#include "server/store/rank_store.h"

namespace lhrs {

// A Δ-record, with one payload for each of its changes.
struct Delta {
  pb::Delta message;
  Parts payloads;

  DeltaNumber number() const { return DeltaNumber{message.number()}; }
};

// The paper's differential file: the Δ-records of one column that some member may still lack.
class DeltaLog {
 public:
  DeltaLog(const Tables& tables, ShardId shard, uint32_t column);

  // After a start: finds the payloads that were not logged. False if a slot of theirs has rotted.
  bool recover(WriteBatch& batch, RankStore& ranks);
  // Returns the payloads that are still to be applied, as slices of the entry, which cost nothing
  // if the batch has them again. Those of the rewrites are kept in memory alone.
  Parts append(WriteBatch& batch, const Delta& delta, RankStore& ranks,
               std::vector<pb::Rewrite> rewrites);
  void trim(WriteBatch& batch, DeltaNumber through);
  Delta read(DeltaNumber number) const;
  // The Δ-records after `after` that change this rank.
  std::vector<DeltaNumber> touching(Rank rank, DeltaNumber after) const;
  void add_ranks_to(std::set<Rank>& ranks) const {
    for (const Entry& entry : entries_) ranks.insert(entry.ranks.begin(), entry.ranks.end());
  }

  size_t size() const { return entries_.size(); }
  // 0 if it is empty.
  DeltaNumber last() const { return entries_.empty() ? DeltaNumber{} : entries_.back().number; }
  uint64_t bytes() const { return bytes_; }

 private:
  struct Entry {
    DeltaNumber number;
    uint64_t bytes;
    std::vector<Rank> ranks;
    bool has_rewrites = false;
    std::vector<Slots::Pin> pins;
  };
  Entry& remember(const pb::Delta& delta, uint64_t bytes);
  pb::LogEntry load(DeltaNumber number, Bytes& stored) const;
  std::string payloads_key(DeltaNumber number) const;
  void hold(WriteBatch& batch, Entry& entry, RankStore& ranks, const pb::Rewrite& rewrite,
            const Bytes& payload);

  const Tables& tables_;
  ShardId shard_;
  uint32_t column_;
  std::string prefix_;
  std::deque<Entry> entries_;
  uint64_t bytes_ = 0;
};

}  // namespace lhrs
