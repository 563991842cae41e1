#include "server/bucket/editor.h"

#include <set>

#include "common/addressing/settings.h"
#include "common/coding/checksum.h"
#include "common/runtime/coverage.h"

namespace lhrs {
namespace {

void clear_overlap(uint64_t from, uint64_t to, ByteSpan bytes, uint64_t at) {
  const uint64_t begin = std::max(from, at);
  const uint64_t end = std::min(to, at + bytes.size());
  if (begin < end) std::ranges::fill(bytes.subspan(begin - at, end - begin), uint8_t{0});
}

}  // namespace

Status Editor::check(const google::protobuf::RepeatedPtrField<pb::Change>& changes,
                     const Parts& payloads, uint32_t largest_record) {
  if (std::cmp_not_equal(changes.size(), payloads.size()))
    return invalid("a change lacks its bytes");
  if (total_size(payloads) > 4 * uint64_t{largest_record}) return invalid("a batch is too large");
  std::set<std::string_view> names;
  std::set<uint64_t> staged;
  auto payload = payloads.begin();
  for (const pb::Change& change : changes) {
    const std::string& name = change.key().name();
    if (name.empty() || name.size() > kLongestKeyName) return invalid("a key's length is wrong");
    if (!names.insert(name).second ||
        (change.kind() == pb::Change::PUBLISH && !staged.insert(change.rank()).second))
      return invalid("a batch changes one record twice");
    if (!pb::Change::Kind_IsValid(change.kind())) return invalid("unknown kind of change");
    if (change.offset() + std::max<uint64_t>(change.length(), payload++->size()) > largest_record) {
      return invalid("a record would be longer than " + format_size(largest_record));
    }
  }
  return Ok{};
}

void Editor::Edit::apply(ByteSpan bytes, uint32_t at) const {
  clear_overlap(kept, UINT32_MAX, bytes, at);
  clear_overlap(offset, offset + cleared, bytes, at);
  copy_overlap(written.span(), offset, bytes, at);
}

Editor::Edit Editor::edit_of(const pb::Change& change, Bytes payload, const pb::Cell& old) {
  const auto size = static_cast<uint32_t>(payload.size());
  if (change.kind() == pb::Change::PUT) {
    return {0, std::max(size, change.length()), 0, 0, std::move(payload), change.tag()};
  }
  const uint64_t old_tag = old.tag() & ~kLostFlag;
  Edit edit{old.length(), 0, change.offset(), 0, {}, std::max(old_tag, change.tag())};
  for (const pb::Cut& cut : change.cuts()) {
    if (old_tag < cut.tag()) edit.kept = std::min(edit.kept, cut.length());
  }
  if (change.kind() == pb::Change::ZERO) {
    edit.cleared = change.length();
    if (edit.offset + edit.cleared >= edit.kept) edit.kept = std::min(edit.kept, edit.offset);
    edit.length = edit.kept;
  } else {
    edit.written = std::move(payload);
    edit.length = std::max(edit.kept, edit.offset + std::max(size, change.length()));
    if (edit.offset == 0 && size >= edit.kept) edit.kept = 0;
  }
  if (edit.kept > 0) edit.tag |= old.tag() & kLostFlag;
  return edit;
}

Task<Status> Editor::add(const pb::Change& change, Bytes payload) {
  if (change.kind() == pb::Change::PUBLISH) co_return co_await publish(change);
  const auto record = reader_.find(change.key().name());
  const Edit edit = edit_of(change, std::move(payload), record ? record->cell : pb::Cell());
  names.push_back(change.key().name());
  if (change.kind() == pb::Change::ERASE ||
      (change.kind() == pb::Change::ZERO && edit.length == 0)) {
    co_return record ? co_await erase(*record) : Ok{};
  }
  if (!record) {
    insert(change.key(), edit, {});
    co_return Ok{};
  }
  // Bytes written into a lost record could never be read.
  if (edit.kept > 0 && (edit.tag & kLostFlag) != 0 && !edit.written.empty())
    co_return undecodable();
  if (class_for(edit.length, shelf_.store().page_size()) == class_of(record->rank)) {
    const Status edited = co_await edit_in_place(*record, edit);
    if (!edited.is(Code::kDamaged) || edit.kept > 0) co_return edited;
  }
  co_return co_await replace(*record, edit);
}

Task<Status> Editor::publish(const pb::Change& change) {
  const Located staged = reader_.at(Rank{change.rank()});
  const auto record = reader_.find(change.key().name());
  // Members of a later epoch have not promised that they hold the stripe.
  if (staged.cell.state() != pb::Cell::STAGED || staged.cell.stamp().epoch() != epoch_ ||
      (record && record->cell.length() > staged.cell.length())) {
    co_return Error{Code::kConflict, "the stripe is not staged"};
  }
  names.push_back(change.key().name());
  if (record) CO_TRY(co_await erase(*record));
  pb::Cell& cell = *emit(staged.rank, staged.cell, staged.cell.length(), {}).mutable_cell();
  *cell.mutable_key() = change.key();
  cell.set_tag(std::max(change.tag(), record ? record->cell.tag() & ~kLostFlag : 0));
  cell.set_checksum(staged.cell.checksum());
  co_return Ok{};
}

void Editor::stage(Rank rank, uint32_t length, uint64_t checksum) {
  pb::CellChange& change = hide(rank, {}, pb::Cell::STAGED);
  change.set_blind(true);
  change.mutable_cell()->set_length(length);
  change.mutable_cell()->set_checksum(checksum);
}

void Editor::bury(const Located& record) { hide(record.rank, record.cell, pb::Cell::DEAD); }

pb::CellChange& Editor::hide(Rank rank, const pb::Cell& old, pb::Cell::State state) {
  pb::CellChange& change = emit(rank, old, 0, {});
  pb::Cell& cell = *change.mutable_cell();
  cell.mutable_key()->set_hash(raw(rank));
  cell.set_length(old.length());
  cell.set_checksum(old.checksum());
  cell.set_state(state);
  return change;
}

Task<Status> Editor::purge(const Located& record, bool is_void) {
  std::optional<Bytes> bytes;
  if (!is_void) {
    CO_LET(const auto values, co_await reader_.read(std::span(&record, 1), 0, UINT32_MAX));
    bytes = values.front();
  }
  pb::CellChange& change = emit(record.rank, record.cell, 0, bytes.value_or(Bytes()));
  change.clear_cell();
  change.set_blind(!bytes);
  co_return Ok{};
}

Task<Status> Editor::edit_in_place(const Located& record, const Edit& edit) {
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
  const uint32_t page_size = shelf_.store().page_size();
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
  cell.set_checksum(checksum);
  co_return Ok{};
}

Task<Status> Editor::replace(const Located& record, const Edit& edit) {
  CO_LET(const auto values, co_await reader_.read(std::span(&record, 1), 0, UINT32_MAX));
  const auto& old = values.front();
  if (!old && edit.kept > 0 && !edit.written.empty()) co_return undecodable();
  Edit next = edit;
  if (!old && edit.kept > 0) next.tag |= kLostFlag;
  remove(record, old);
  insert(record.cell.key(), next, old.value_or(Bytes()));
  co_return Ok{};
}

Task<Status> Editor::erase(const Located& record) {
  if (is_stripe(record.rank)) {
    bury(record);
    co_return Ok{};
  }
  CO_LET(const auto values, co_await reader_.read(std::span(&record, 1), 0, UINT32_MAX));
  remove(record, values.front());
  co_return Ok{};
}

Task<Status> Editor::move(const Located& record) {
  const Edit unchanged{record.cell.length(), record.cell.length(), 0, 0, {}, record.cell.tag()};
  co_return co_await replace(record, unchanged);
}

void Editor::insert(const pb::Key& key, const Edit& edit, const Bytes& old) {
  const uint32_t page_size = shelf_.store().page_size();
  Bytes bytes = edit.written;
  if (edit.offset > 0 || (edit.kept > 0 && !old.empty())) {
    bytes = Bytes::zeros(edit.length);
    copy_overlap(old.span(), 0, bytes.span(), 0);
    edit.apply(bytes.span(), 0);
  }
  const uint32_t size_class = class_for(edit.length, page_size);
  uint64_t& next_index = next_index_[size_class];
  const Rank rank = shelf_.column(column_).taken.next_free(make_rank(size_class, next_index));
  next_index = index_of(rank) + 1;
  const uint32_t offset = old.empty() && !edit.written.empty() ? edit.offset : 0;
  pb::CellChange& change = emit(rank, {}, edit.length, bytes.slice(offset));
  change.set_offset(offset);
  pb::Cell& cell = *change.mutable_cell();
  *cell.mutable_key() = key;
  cell.set_tag(edit.tag);
  cell.set_checksum(record_checksum(bytes.span(), 0, page_size));
}

void Editor::remove(const Located& record, const std::optional<Bytes>& bytes) {
  if (is_stripe(record.rank)) {
    bury(record);
    return;
  }
  if (!bytes) reached("undecodable record removed");
  pb::CellChange& change = emit(record.rank, record.cell, 0, bytes.value_or(Bytes()));
  change.clear_cell();
  change.set_blind(!bytes);
}

pb::CellChange& Editor::emit(Rank rank, const pb::Cell& old, uint32_t length,
                             const Bytes& difference) {
  const uint32_t page_size = shelf_.store().page_size();
  growth += static_cast<int64_t>(round_up(length, page_size) -
                                 round_up(is_live(old) ? old.length() : 0, page_size));
  lengthened |= length > (is_live(old) ? old.length() : 0);
  delta.payloads.push_back(difference.slice(0, without_trailing_zeros(difference.span()).size()));
  pb::CellChange& change = *delta.message.add_changes();
  change.set_rank(raw(rank));
  if (old.has_key()) *change.mutable_base() = old.stamp();
  change.mutable_cell()->set_length(length);
  return change;
}

}  // namespace lhrs
