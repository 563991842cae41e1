#include "server/bucket/delta_builder.h"

#include <set>

#include "common/addressing/features.h"
#include "common/addressing/settings.h"
#include "common/coding/checksum.h"
#include "common/runtime/coverage.h"

namespace lhrs {

Task<Status> DeltaBuilder::add(const pb::Change& change, Bytes payload) {
  birth_ = imports ? change.birth() : birth_in(eras());
  if (change.kind() == pb::Change::REVERT) co_return co_await revert(change);
  if (change.kind() == pb::Change::PUBLISH) co_return co_await publish(change);
  if (change.kind() == pb::Change::REPLACE) co_return co_await swap_in(change);
  const auto record = reader_.find(change.key().name());
  const Edit edit = Edit::of(change, std::move(payload), record ? record->cell.length() : 0,
                             record ? record->cell.tag() : 0);
  names.push_back(change.key().name());
  if (change.kind() == pb::Change::ERASE ||
      (change.kind() == pb::Change::ZERO && edit.length == 0) ||
      (change.kind() == pb::Change::ADD && edit.tag == 0)) {
    if (!record) co_return Ok{};
    if (!must_keep(*record) && !has_closed(record->rank) &&
        capacity_of(record->rank) > shard_.store().page_size())
      deleted_from_slots += record->cell.length();
    co_return co_await retire(*record);
  }
  if (!record) {
    insert(change.key(), edit, {}, branch_for(change.key(), edit.length));
    co_return Ok{};
  }
  // Bytes written into a lost record could never be read.
  if (edit.kept > 0 && (edit.tag & kLostFlag) != 0 && !edit.written.empty())
    co_return undecodable();
  if (must_keep(*record)) co_return co_await edit_beside_version(*record, edit);
  if (class_for(edit.length, shard_.store().page_size()) == class_of(record->rank)) {
    const Status edited = co_await edit_in_place(*record, edit);
    if (!edited.is(Code::kDamaged) || edit.kept > 0) co_return edited;
  }
  co_return co_await replace(*record, edit, branch_for(change.key(), edit.length));
}

Task<Status> DeltaBuilder::retire(const Located& record) {
  if (!must_keep(record)) co_return co_await erase(record);
  reached("old version kept");
  rename(record, version_name(record.cell.key().name(), eras().current()));
  growth -= static_cast<int64_t>(round_up(record.cell.length(), shard_.store().page_size()));
  co_return Ok{};
}

// No byte changes, and so no parity does.
void DeltaBuilder::rename(const Located& record, std::string name) {
  pb::Cell& cell = *emit(record.rank, record.cell, record.cell.length(), {}).mutable_cell();
  cell = record.cell;
  cell.clear_stamp();
  names.push_back(is_version(name) ? name : record.cell.key().name());
  cell.mutable_key()->set_name(std::move(name));
}

Task<Status> DeltaBuilder::edit_beside_version(const Located& record, const Edit& edit) {
  CO_LET(const auto old, co_await reader_.read(std::span(&record, 1), 0, edit.kept));
  CO_LET(const Edit next, old.front() ? edit : without_old_bytes(edit));
  copies_for_snapshots |= edit.length > shard_.store().page_size();
  const bool had_lengthened = lengthened;
  CO_TRY(co_await retire(record));
  insert(record.cell.key(), next, old.front().value_or(Bytes()),
         branch_for(record.cell.key(), edit.length));
  lengthened = had_lengthened || edit.length > record.cell.length();
  co_return Ok{};
}

Task<Status> DeltaBuilder::revert(const pb::Change& change) {
  const std::string& name = change.key().name();
  if (!can_show(eras(), change.birth())) co_return Error{Code::kOutdated};
  const auto record = reader_.find(name);
  if (record && is_seen_at(record->cell, change.birth())) co_return Ok{};
  reached("record reverted");
  names.push_back(name);
  if (record) CO_TRY(co_await erase(*record));
  if (const auto version = reader_.find_as_of(name, change.birth())) rename(*version, name);
  co_return Ok{};
}

// Members of a later epoch have not promised that they hold the stripe.
bool DeltaBuilder::is_staged(const pb::Cell& cell) const {
  return cell.state() == pb::Cell::STAGED && Epoch{cell.stamp().epoch()} == epoch_;
}

pb::Cell& DeltaBuilder::reveal(const Located& staged, const pb::Key& key) {
  pb::Cell& cell = *emit(staged.rank, staged.cell, staged.cell.length(), {}).mutable_cell();
  *cell.mutable_key() = key;
  cell.set_checksum(staged.cell.checksum());
  cell.set_birth(birth_);
  return cell;
}

Task<Status> DeltaBuilder::publish(const pb::Change& change) {
  const Located staged = reader_.at(Rank{change.rank()});
  const auto record = reader_.find(change.key().name());
  if (!is_staged(staged.cell) || (record && record->cell.length() > staged.cell.length()))
    co_return Error{Code::kConflict, "the stripe is not staged"};
  names.push_back(change.key().name());
  if (record) CO_TRY(co_await retire(*record));
  reveal(staged, change.key())
      .set_tag(std::max(change.tag(), record ? record->cell.tag() & ~kLostFlag : 0));
  co_return Ok{};
}

Task<Status> DeltaBuilder::swap_in(const pb::Change& change) {
  const Located staged = reader_.at(Rank{change.rank()});
  const auto record = reader_.find(change.key().name());
  if ((change.rank() != 0 && !is_staged(staged.cell)) ||
      (change.has_replaces() && change.replaces() != (record ? raw(record->rank) : 0)))
    co_return Error{Code::kOutdated, "the record has changed, or its stripe is gone"};
  names.push_back(change.key().name());
  if (record) CO_TRY(co_await retire(*record));
  if (change.rank() != 0) reveal(staged, change.key()).set_tag(change.tag());
  co_return Ok{};
}

void DeltaBuilder::stage(Rank rank, uint32_t length, uint64_t checksum) {
  pb::CellChange& change = hide(rank, {}, pb::Cell::STAGED);
  change.set_blind(true);
  change.mutable_cell()->set_length(length);
  change.mutable_cell()->set_checksum(checksum);
}

void DeltaBuilder::move_to_clone(const Located& record, Rank clone) {
  birth_ = record.cell.birth();
  names.push_back(record.cell.key().name());
  mark_dead(record);
  reveal(reader_.at(clone), record.cell.key()).set_tag(record.cell.tag());
}

void DeltaBuilder::mark_dead(const Located& record) {
  hide(record.rank, record.cell, pb::Cell::DEAD);
}

pb::CellChange& DeltaBuilder::hide(Rank rank, const pb::Cell& old, pb::Cell::State state) {
  pb::CellChange& change = emit(rank, old, 0, {});
  pb::Cell& cell = *change.mutable_cell();
  cell.mutable_key()->set_hash(raw(rank));
  cell.set_length(old.length());
  cell.set_checksum(old.checksum());
  cell.set_state(state);
  return change;
}

Task<Status> DeltaBuilder::purge(const Located& record, bool is_void) {
  std::optional<Bytes> bytes;
  if (!is_void) {
    CO_LET(bytes, co_await bytes_to_remove(record));
  }
  take_out(record, bytes);
  co_return Ok{};
}

Task<Status> DeltaBuilder::purge_bytes(const Located& record) {
  CO_TRY(co_await purge(record, false));
  pb::Cell& cell = *delta.message.mutable_changes()->rbegin()->mutable_cell();
  *cell.mutable_key() = record.cell.key();
  cell.set_state(pb::Cell::DEAD);
  co_return Ok{};
}

Task<Status> DeltaBuilder::edit_in_place(const Located& record, const Edit& edit) {
  const pb::Cell& old = record.cell;
  uint32_t begin = edit.offset;
  uint32_t end = edit.offset + std::max<uint32_t>(edit.cleared, edit.written.size());
  if (edit.kept < old.length()) {
    begin = begin == end ? edit.kept : std::min(begin, edit.kept);
    end = std::max(end, old.length());
  }
  end = std::min(end, std::max(old.length(), edit.length));
  begin = std::min(begin, end);
  // Checksums cover whole pages.
  const uint32_t page_size = shard_.store().page_size();
  const uint32_t first = round_down(begin, page_size);
  const uint32_t span =
      std::min<uint32_t>(round_up(end, page_size), capacity_of(record.rank)) - first;
  CO_LET(const Bytes before, co_await reader_.read(record, first, span));
  const Bytes after = Bytes::zeros(span);
  copy_overlap(before.span(), 0, after.span(), 0);
  edit.apply(after.span(), first);
  const uint64_t checksum = old.checksum() ^ record_checksum(before.span(), first, page_size) ^
                            record_checksum(after.span(), first, page_size);
  xor_into(before.span(), after.span());
  pb::CellChange& change =
      emit(record.rank, old, edit.length, after.slice(begin - first, end - begin));
  change.set_offset(begin);
  pb::Cell& cell = *change.mutable_cell();
  *cell.mutable_key() = old.key();
  cell.set_tag(edit.tag);
  cell.set_birth(birth_);
  cell.set_checksum(checksum);
  if (edit.mixes && checksum == 0) change.clear_cell();
  co_return Ok{};
}

Task<Result<std::optional<Bytes>>> DeltaBuilder::bytes_to_remove(const Located& record) {
  CO_LET(auto values, co_await reader_.read(std::span(&record, 1), 0, UINT32_MAX));
  // Without them the parity is spoilt, which a damaged neighbour needs once this column is back.
  if (!values.front() && shard_.is_parity() && !reader_.failure_is_final() &&
      std::ranges::count_if(record.record.cells(), is_live) > (is_live(record.cell) ? 1 : 0) &&
      shard_.scheme().mixes_columns())
    co_return not_decodable_now();
  co_return std::move(values.front());
}

Result<RecordEdit> DeltaBuilder::without_old_bytes(Edit edit) const {
  if (edit.kept == 0) return edit;
  if (!edit.written.empty()) return undecodable();
  if (!reader_.failure_is_final()) return not_decodable_now();
  edit.tag |= kLostFlag;
  return edit;
}

Task<Status> DeltaBuilder::replace(const Located& record, const Edit& edit, uint32_t branch) {
  CO_LET(const auto old, co_await bytes_to_remove(record));
  CO_LET(const Edit next, old ? edit : without_old_bytes(edit));
  remove(record, old);
  insert(record.cell.key(), next, old.value_or(Bytes()), branch);
  co_return Ok{};
}

Task<Status> DeltaBuilder::erase(const Located& record) {
  if (has_closed(record.rank)) {
    mark_dead(record);
    co_return Ok{};
  }
  CO_LET(const auto bytes, co_await bytes_to_remove(record));
  remove(record, bytes);
  co_return Ok{};
}

void DeltaBuilder::give_up(const Located& record) {
  reached("record given up");
  names.push_back(record.cell.key().name());
  // Not as a dead cell, whose unknown bytes would keep its neighbours' parity from being encoded.
  take_out(record, std::nullopt);
  pb::Key key = record.cell.key();
  if (peers_.file() == FileId::kRecords && !is_version(key.name())) {
    // Its snapshots must not pass for whole.
    if (!must_keep(record)) return;
    key.set_name(version_name(key.name(), eras().current()));
    names.push_back(key.name());
  }
  birth_ = record.cell.birth();
  insert(key, {0, record.cell.length(), 0, 0, {}, record.cell.tag() | kLostFlag}, {}, 0);
}

Task<Status> DeltaBuilder::move(const Located& record) {
  birth_ = record.cell.birth();
  const Edit unchanged{record.cell.length(), record.cell.length(), 0, 0, {}, record.cell.tag()};
  // What is left of a file with holes may have another branch in each column.
  co_return co_await replace(record, unchanged,
                             has_closed(record.rank) ? 0 : branch_of(record.rank));
}

// The copies of a step go to the first branch, since the bucket does not have its new level yet.
uint32_t DeltaBuilder::branch_for(const pb::Key& key, uint32_t length) const {
  const StoredColumn& column = shard_.column(column_);
  const Rank first = make_series(class_for(length, shard_.store().page_size()), generation_, 0);
  if (column.taken.count(first) < peers_.runtime().limits().records_before_branches ||
      !shard_.owns(column_, key.hash()) ||
      !has_feature(peers_.context().map.volume(), Feature::kSortedRanks))
    return 0;
  return (key.hash() >> column.record.state().level()) % kBranches;
}

Rank DeltaBuilder::take_rank(uint32_t length, uint32_t branch) {
  const uint32_t page_size = shard_.store().page_size();
  const uint32_t size_class = class_for(length, page_size);
  const Rank series =
      length > page_size && shard_.scheme().stripes() == Scheme::Stripes::kOfRecordGroups
          ? make_series(size_class, generation_, branch)
          : with_origin(make_rank(size_class, 0), shard_.scheme().origin());
  for (uint32_t& next = next_in_series_[series];;) {
    const Rank rank = shard_.free_rank(column_, Rank{raw(series) + next});
    next = place_in_series(rank) + 1;
    // A stand-in may have nothing but its own parity to keep the record in.
    if (!shard_.is_parity() || shard_.read(rank, shard_.load(rank), 0, capacity_of(rank)).bytes)
      return rank;
  }
}

void DeltaBuilder::insert(const pb::Key& key, const Edit& edit, const Bytes& old, uint32_t branch) {
  const uint32_t page_size = shard_.store().page_size();
  Bytes bytes = edit.written;
  if (edit.offset > 0 || (edit.kept > 0 && !old.empty())) {
    bytes = Bytes::zeros(edit.length);
    copy_overlap(old.span(), 0, bytes.span(), 0);
    edit.apply(bytes.span(), 0);
  }
  const Rank rank = take_rank(edit.length, branch);
  const uint32_t offset = old.empty() && !edit.written.empty() ? edit.offset : 0;
  pb::CellChange& change = emit(rank, {}, edit.length, bytes.slice(offset));
  change.set_offset(offset);
  pb::Cell& cell = *change.mutable_cell();
  *cell.mutable_key() = key;
  cell.set_tag(edit.tag);
  cell.set_birth(birth_);
  cell.set_checksum(record_checksum(bytes.span(), 0, page_size));
}

void DeltaBuilder::remove(const Located& record, const std::optional<Bytes>& bytes) {
  if (has_closed(record.rank)) {
    mark_dead(record);
    return;
  }
  take_out(record, bytes);
}

void DeltaBuilder::take_out(const Located& record, const std::optional<Bytes>& bytes) {
  if (!bytes && is_live(record.cell)) reached("undecodable record removed");
  pb::CellChange& change = emit(record.rank, record.cell, 0, bytes.value_or(Bytes()));
  change.clear_cell();
  change.set_blind(!bytes);
  if (!shard_.scheme().gives_out(record.rank)) change.set_frees(record.cell.key().hash());
}

pb::CellChange& DeltaBuilder::emit(Rank rank, const pb::Cell& old, uint32_t length,
                                   const Bytes& difference) {
  const uint32_t page_size = shard_.store().page_size();
  require(length <= capacity_of(rank) && difference.size() <= capacity_of(rank));
  growth += static_cast<int64_t>(round_up(length, page_size) -
                                 round_up(is_live(old) ? old.length() : 0, page_size));
  lengthened |= length > (is_live(old) ? old.length() : 0);
  delta.payloads.push_back(trimmed(difference));
  pb::CellChange& change = *delta.message.add_changes();
  change.set_rank(raw(rank));
  if (old.has_key()) *change.mutable_base() = old.stamp();
  change.mutable_cell()->set_length(length);
  return change;
}

}  // namespace lhrs
