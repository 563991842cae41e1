#pragma once

#include "proto/wire.pb.h"
#include "server/store/column/cells.h"
#include "server/store/column/change_history.h"
#include "server/store/column/delta_log.h"
#include "server/store/column/receipts.h"
#include "server/store/rank_set.h"

namespace lhrs {

// What a member stores of one column apart from its records: the log, how far that has come, and
// the totals. Each change goes into a batch, which the Shard writes.
class StoredColumn {
 public:
  // Where a learner's column last agreed with the group's, and the ranks that it has changed since.
  struct Departure {
    pb::Stamp agreed;
    std::set<Rank> changed;
  };

  StoredColumn(const Tables& tables, ShardId shard, uint32_t number, Epoch joined);

  DeltaNumber applied() const { return DeltaNumber{record.applied()}; }
  // The log starts after it.
  DeltaNumber trimmed() const { return DeltaNumber{record.trimmed()}; }
  // The write that may have been acknowledged as the next Δ-record.
  const std::optional<pb::Proposal>& proposal() const { return proposal_; }

  void save(WriteBatch& batch) const { batch.put(key_, serialize(record)); }
  // Adds a cell to the totals, or with the sign -1 takes it out.
  void count(const pb::Cell& cell, int64_t sign, bool has_slot);
  // Once the Δ-record is in the log, and its cells are counted.
  void advance(WriteBatch& batch, const pb::Delta& delta, Epoch epoch, const Limits& limits);
  void trim(WriteBatch& batch, DeltaNumber through);
  // It cannot hand its last Δ-records on.
  void give_up_log(WriteBatch& batch);
  // Its member begins to learn.
  void depart(WriteBatch& batch, Epoch joined);
  // It follows another member's from now on, whatever it held.
  void adopt(WriteBatch& batch, const pb::ColumnState& state);
  void set_proposal(WriteBatch& batch, std::optional<pb::Proposal> proposal);

  pb::ColumnRecord record;
  DeltaLog log;
  Receipts receipts;
  // Of the ranks that the column gives out, without their origin.
  RankSet taken;
  RankSet away;
  DeltaNumber stable{};  // on every member's disk, and needed by nobody else
  ChangeHistory history;
  std::optional<Departure> departure;

 private:
  std::string key_;
  std::string proposal_key_;
  std::optional<pb::Proposal> proposal_;
};

}  // namespace lhrs
