#pragma once

#include <list>

#include "common/addressing/cluster_map.h"
#include "common/addressing/scheme_registry.h"
#include "server/store/column/stored_column.h"
#include "server/store/node_store.h"

namespace lhrs {

// A range of one member's record at one rank, with the record's cells.
struct Held {
  Cells cells;
  std::optional<Bytes> bytes;  // cut at the record's end; nothing if they are damaged
};

// All that one member of a group stores: a data bucket, or a parity bucket with its key lists.
// Both change only by Δ-records, each in one atomic write.
class Shard {
 public:
  Shard(NodeStore& store, ShardId id, pb::MemberRecord record);

  NodeStore& store() const { return store_; }
  ShardId id() const { return id_; }
  Position position() const { return Position{record_.position()}; }
  uint32_t group_size() const { return record_.group().size(); }
  bool is_parity() const { return !is_data(position(), group_size()); }
  const Scheme& scheme() const { return *scheme_; }
  bool sees_all() const { return scheme_->sees_all(position()); }
  const pb::MemberRecord& record() const { return record_; }
  void save(pb::MemberRecord record);
  const std::map<uint32_t, StoredColumn>& columns() const { return columns_; }
  const StoredColumn& column(uint32_t number) const { return columns_.at(number); }
  DeltaNumber applied(uint32_t number) const { return column(number).applied(); }
  uint64_t stored_bytes() const;
  BucketId bucket_at(uint32_t number) const {
    return BucketId{record_.group().number() * group_size() + number};
  }
  // Other records are copies that a split has made or left.
  bool owns(uint32_t number, uint64_t hash) const;
  // The highest of any column.
  uint32_t generation() const;
  bool is_closed_in_all_columns(Rank rank) const;
  // The lowest free rank of the same series, from this one on.
  Rank free_rank(uint32_t number, Rank from) const;
  // Ranks of records that could have lower ones, highest first.
  std::vector<Rank> movable_ranks(uint32_t number, size_t most) const;

  void apply(uint32_t number, const Delta& delta);
  // The next Δ-record takes its place.
  void set_proposal(uint32_t number, std::optional<pb::Proposal> proposal);
  // Notified after each Δ-record.
  Signal& advanced() { return advanced_; }
  // Lets the log go up to `stable`: lazily, unless `now`.
  void trim(uint32_t number, DeltaNumber stable, bool now);
  // While it lives, the logs keep every Δ-record that another member may not have applied yet.
  [[nodiscard]] auto pin_logs() {
    return Finally([this, pin = add_pin()] { pins_.erase(pin); });
  }
  // It is whole no longer, but remembers how new its records are at least.
  void begin_learning();
  // Makes the column follow another member's from now on, whatever it held.
  void adopt(uint32_t number, const pb::ColumnState& state, bool first_page);
  // Ends a view change's work on the column. Members whose columns have the same last epoch and the
  // same number of Δ-records hold the same records.
  void conclude(uint32_t number, Epoch last_epoch, const pb::BucketState& state);
  // For a column that does not simply go on from its last Δ-record.
  void restart_history(uint32_t number, Epoch epoch);

  pb::RankRecord load(Rank rank) const { return store_.ranks().load({id_, rank}); }
  std::optional<Rank> find(uint32_t number, std::string_view name) const;
  // In order of names. An empty end is no end.
  void list(uint32_t number, std::string_view from, std::string_view to,
            const std::function<bool(std::string_view, Rank)>& visit) const;
  // The births and deaths of records, in order of their eras; see server/store/eras/era_index.h.
  std::string era_prefix(uint32_t number) const {
    return keys::of_column(id_, keys::Kind::kEraChange, number);
  }
  std::vector<Rank> hidden(uint32_t number, Rank from, size_t most) const;
  void list_ranks(Rank from, const std::function<bool(Rank, const pb::RankRecord&)>& visit) const;
  // The range counts in the bytes of records, from a frame on.
  Held peek(Rank rank, pb::RankRecord record, uint32_t offset, uint32_t length) const;
  // The same, and marks the record as damaged if a checksum fails.
  Held read(Rank rank, pb::RankRecord record, uint32_t offset, uint32_t length);

  // Replaces a whole record by one that is right after the Δ-records applied so far.
  void restore(Rank rank, const Held& held);
  // Puts the right cell in place of the member's own. The bytes stay if they fit it too.
  void assume(uint32_t number, Rank rank, const pb::Cell& cell);
  // The bytes of a record whose cells are right already.
  void supply(Rank rank, const Bytes& bytes);
  // The same without a copy, from an equal record of another shard. False if it needs one.
  bool share(Rank rank, Place original);
  std::vector<Rank> damaged(Rank from, size_t most) const;
  // Counts the records that were found damaged; `advanced` is notified.
  uint64_t damage_found() const { return damage_found_; }

  std::function<void()> on_write;

 private:
  using Pins = std::list<std::map<uint32_t, DeltaNumber>>;
  Pins::iterator add_pin();
  void write(const WriteBatch& batch);
  std::string name_key(uint32_t number, std::string_view name) const;
  // Between a rank that the group gives out and its entry in `taken`, both ways.
  Rank toggle_origin(Rank rank) const {
    return with_origin(rank, origin_of(rank) ^ scheme_->origin());
  }
  uint32_t extent(uint32_t length) const { return scheme_->extent(position(), length); }
  void count_rank(WriteBatch& batch, uint32_t number, Rank rank, const pb::Cell& old,
                  const pb::Cell& cell);
  // Whether the change builds on the record as it is. Only a learner can be at another state.
  static bool follows(const pb::RankRecord& record, uint32_t number, const pb::CellChange& change);
  void recover_logs();
  void change_cell(WriteBatch& batch, uint32_t number, const pb::CellChange& change,
                   pb::RankRecord& record, const Bytes& payload);
  // If `stale`, other ranks of the column may be at an earlier state than this one.
  void set_cell(WriteBatch& batch, uint32_t number, Rank rank, pb::RankRecord& record,
                const pb::Cell& cell, bool stale);
  void set_damaged(WriteBatch& batch, Rank rank, pb::RankRecord& record, bool damaged,
                   bool changed = false);
  void index_cell(WriteBatch& batch, uint32_t number, Rank rank, const pb::Cell& old,
                  const pb::Cell& cell, bool stale);
  void mark_damaged(Rank rank, pb::RankRecord record);
  std::vector<Rank> ranks_under(const std::string& prefix, Rank from, size_t most) const;
  void save_rank(WriteBatch& batch, Rank rank, pb::RankRecord& record);

  NodeStore& store_;
  ShardId id_;
  pb::MemberRecord record_;
  std::shared_ptr<const Scheme> scheme_;
  std::map<uint32_t, StoredColumn> columns_;
  Pins pins_;
  uint64_t damage_found_ = 0;
  Signal advanced_;
};

}  // namespace lhrs
