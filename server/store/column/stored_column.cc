#include "server/store/column/stored_column.h"

#include "common/addressing/cluster_map.h"
#include "common/addressing/eras.h"
#include "common/addressing/reserved_names.h"

namespace lhrs {

StoredColumn::StoredColumn(const Tables& tables, ShardId shard, uint32_t number, Epoch joined)
    : log(tables, shard, number),
      receipts(tables, shard, number),
      key_(keys::of_column(shard, keys::Kind::kColumn, number)),
      proposal_key_(keys::of_column(shard, keys::JournalKind::kProposal, number)) {
  record = parse_stored<pb::ColumnRecord>(tables.get(key_).value_or(Bytes()).text());
  if (std::max(trimmed(), log.last()) > applied())
    throw DiskFailure(DiskFailure::Kind::kCorrupt, "a column is behind its own log");
  stable = trimmed();
  history.restart(joined, applied());
  taken.load(tables, keys::of_column(shard, keys::Kind::kTaken, number));
  away.load(tables, keys::of_column(shard, keys::Kind::kAway, number));
  if (const auto stored = tables.get(proposal_key_))
    proposal_ = parse_stored<pb::Proposal>(stored->text());
}

void StoredColumn::count(const pb::Cell& cell, int64_t sign, bool has_slot) {
  if (cell.has_key() && is_hidden(cell)) record.set_hidden(record.hidden() + sign);
  if (!is_live(cell)) return;
  record.set_records(record.records() + sign);
  record.set_data_bytes(record.data_bytes() + sign * cell.length());
  if (has_slot)
    record.set_slot_bytes(std::max<int64_t>(record.slot_bytes() + sign * cell.length(), 0));
  if (is_version(cell.key().name())) {
    record.set_versions(record.versions() + sign);
    record.set_version_bytes(record.version_bytes() + sign * cell.length());
  } else if (cell.key().name().starts_with(kTrashBytesPrefix)) {
    record.set_trash_bytes(record.trash_bytes() + sign * cell.tag());
  }
}

void StoredColumn::advance(WriteBatch& batch, const pb::Delta& delta, Epoch epoch,
                           const Limits& limits) {
  // They must fit into one message.
  constexpr int64_t kMostChangesRemembered = 1 << 18;
  for (const pb::Receipt& receipt : delta.receipts()) receipts.record(batch, receipt);
  if (delta.has_state()) *record.mutable_state() = delta.state();
  record.set_applied(delta.number());
  record.set_last_epoch(raw(epoch));
  // After more changes than that, a comparison of all ranks costs at most eight times as much.
  history.add(delta, std::clamp<int64_t>(record.records() / 8, limits.changes_remembered,
                                         kMostChangesRemembered));
  set_proposal(batch, std::nullopt);
  save(batch);
}

void StoredColumn::trim(WriteBatch& batch, DeltaNumber through) {
  log.trim(batch, through);
  record.set_trimmed(raw(through));
  save(batch);
}

void StoredColumn::give_up_log(WriteBatch& batch) {
  departure.reset();
  trim(batch, stable = applied());
}

void StoredColumn::depart(WriteBatch& batch, Epoch joined) {
  const bool knows_epoch = record.last_epoch() != 0;
  *record.mutable_last_whole() =
      make_stamp(knows_epoch ? Epoch{record.last_epoch()} : joined, applied());
  save(batch);
  // Only stable Δ-records are sure to be the group's. A salvage, begun or concluded, may have been
  // called off.
  departure.reset();
  if (knows_epoch && !record.state().salvaging()) departure = {make_stamp(joined, trimmed())};
}

void StoredColumn::adopt(WriteBatch& batch, const pb::ColumnState& state) {
  if (departure) log.add_ranks_to(departure->changed);
  log.trim(batch, kLastDelta);
  receipts.clear(batch);
  set_proposal(batch, std::nullopt);
  stable = DeltaNumber{state.applied()};
  record.set_applied(state.applied());
  record.set_trimmed(state.applied());
  record.clear_last_epoch();
  *record.mutable_state() = state.state();
  save(batch);
}

void StoredColumn::set_proposal(WriteBatch& batch, std::optional<pb::Proposal> proposal) {
  if (proposal) {
    batch.put(proposal_key_, serialize(*proposal));
  } else if (proposal_) {
    batch.erase(proposal_key_);
  }
  proposal_ = std::move(proposal);
}

}  // namespace lhrs
