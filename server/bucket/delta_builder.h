#pragma once

#include "server/bucket/column_reader.h"

namespace lhrs {

// Turns changes of records into one Δ-record. It changes nothing itself, and the column must stand
// still from its making until the Δ-record is submitted. Each record may be changed once.
class DeltaBuilder {
 public:
  DeltaBuilder(Peers& peers, uint32_t column, uint32_t generation)
      : peers_(peers),
        shard_(peers.shard()),
        epoch_(peers.epoch()),
        column_(column),
        generation_(generation),
        reader_(peers, column) {}

  Task<Status> add(const pb::Change& change, Bytes payload);
  Task<Status> erase(const Located& record);
  // To the lowest free rank. A record that is lost arrives marked so.
  Task<Status> move(const Located& record);
  // For a record that is lost. The record store has no repair that would remove a mark.
  void give_up(const Located& record);
  // The hidden cells of closed ranks: made without bytes, given up, and taken out of the parity.
  // The last needs no bytes if the stripe will never hold a live record again.
  void stage(Rank rank, uint32_t length, uint64_t checksum);
  bool is_staged(const pb::Cell& cell) const;
  // From a closed rank to a staged cell with the same bytes.
  void move_to_clone(const Located& record, Rank clone);
  void mark_dead(const Located& record);
  Task<Status> purge(const Located& record, bool is_void);
  // Takes only the bytes out. The dead cell stays, as a reminder.
  Task<Status> purge_bytes(const Located& record);

  // The bare step of all these: a change of the rank, whose new cell the caller fills in.
  pb::CellChange& emit(Rank rank, const pb::Cell& old, uint32_t length, const Bytes& difference);

  Delta delta;
  std::vector<std::string> names;
  int64_t growth = 0;  // in whole pages
  bool lengthened = false;
  uint64_t deleted_from_slots = 0;  // bytes that clients have erased in open ranks
  // The changes are another bucket's records, with their births, and leave no old versions.
  bool imports = false;
  bool copies_for_snapshots = false;  // more than a page

 private:
  using Edit = RecordEdit;

  const pb::Eras& eras() const { return shard_.column(column_).record.state().eras(); }
  bool must_keep(const Located& record) const {
    return !imports && is_seen(eras(), record.cell.birth(), eras().current());
  }
  // Erases the record, or makes it an old version if a snapshot sees it.
  Task<Status> retire(const Located& record);
  void rename(const Located& record, std::string name);
  Task<Status> edit_beside_version(const Located& record, const Edit& edit);
  Task<Status> revert(const pb::Change& change);
  Task<Status> publish(const pb::Change& change);
  Task<Status> swap_in(const pb::Change& change);
  pb::Cell& reveal(const Located& staged, const pb::Key& key);
  Task<Status> edit_in_place(const Located& record, const Edit& edit);
  Task<Status> replace(const Located& record, const Edit& edit, uint32_t branch);
  // The edit as it must be if the old bytes cannot be decoded.
  Result<Edit> without_old_bytes(Edit edit) const;
  // Nothing if they cannot be decoded, and the record may be removed without them.
  Task<Result<std::optional<Bytes>>> bytes_to_remove(const Located& record);
  bool has_closed(Rank rank) const {
    return is_closed(rank, generation_, shard_.store().page_size());
  }
  uint32_t branch_for(const pb::Key& key, uint32_t length) const;
  Rank take_rank(uint32_t length, uint32_t branch);
  void insert(const pb::Key& key, const Edit& edit, const Bytes& old, uint32_t branch);
  void remove(const Located& record, const std::optional<Bytes>& bytes);
  void take_out(const Located& record, const std::optional<Bytes>& bytes);
  pb::CellChange& hide(Rank rank, const pb::Cell& old, pb::Cell::State state);

  Peers& peers_;
  Shard& shard_;
  Epoch epoch_;
  uint32_t column_;
  uint32_t generation_;
  ColumnReader reader_;
  std::map<Rank, uint32_t> next_in_series_;
  uint64_t birth_ = 0;  // of the record that is being written
};

}  // namespace lhrs
