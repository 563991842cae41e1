#include "server/node/dropped_writes.h"

#include <spdlog/spdlog.h>

#include "common/addressing/eras.h"
#include "common/addressing/settings.h"
#include "common/runtime/coverage.h"

namespace lhrs {
namespace {

constexpr int kEntriesPerPage = 1024;

std::string list_prefix() { return std::string(keys::kDroppedWrites); }

}  // namespace

void DroppedWriteList::load() {
  tables_.scan_prefix(list_prefix(), [this](auto /*key*/, auto /*value*/) { return ++size_ > 0; });
}

void DroppedWriteList::note(const Shard& shard, const Rollbacks& rollbacks) {
  const uint64_t before = size_;
  for (const pb::Rollback& rollback : rollbacks) {
    const uint32_t number = rollback.site().bucket() % shard.group_size();
    if (!rollback.abandoned() || !shard.columns().contains(number)) continue;
    const StoredColumn& column = shard.column(number);
    const uint32_t file = shard.record().group().file();
    const DeltaNumber kept{rollback.kept().number()};
    const auto was_carried_out = [&](DeltaNumber place, const pb::Receipt& receipt) {
      return place == kept + 1 && receipt.client() == rollback.client() &&
             receipt.sequence() == rollback.sequence();
    };
    if (const auto& proposal = column.proposal();
        proposal && proposal->epoch() == rollback.kept().epoch() && column.applied() >= kept &&
        !was_carried_out(column.applied() + 1, proposal->write().receipt())) {
      for (const pb::Change& change : proposal->write().changes())
        set(file, change.key().name().substr(0, kLongestKeyName), true);
    }
    const pb::ColumnRecord& held = column.record;
    // Format 1 did not store the epoch of the last Δ-record.
    const uint64_t epoch =
        held.last_epoch() != 0 ? held.last_epoch() : shard.record().joined_epoch();
    if (epoch != rollback.kept().epoch()) continue;
    for (auto last = std::max(kept, column.trimmed()); last < column.applied();) {
      const pb::Delta delta = column.log.read(++last).message;
      if (delta.receipts().empty() || !was_carried_out(last, delta.receipts(0))) add(file, delta);
    }
  }
  if (size_ == before) return;
  reached("dropped writes listed");
  spdlog::error("{} has gone on without writes that only this node had; lhrsfs fsck names them",
                describe(id_of(shard.record().group())));
}

void DroppedWriteList::add(uint32_t file, const pb::Delta& delta) {
  // Only clients' writes have a receipt and leave the bucket's state alone.
  if (delta.receipts().empty() || delta.has_state() || delta.changes().empty()) return;
  bool named = false;
  for (const pb::CellChange& change : delta.changes()) {
    if (!is_live(change.cell())) continue;
    set(file, record_name(change.cell().key().name()), true);
    named = true;
  }
  // The Δ-record of a deletion has no name.
  if (!named) set(file, "", true);
}

void DroppedWriteList::set(uint32_t file, const std::string& name, bool listed) {
  std::string key = keys::with(list_prefix(), file, 1) + name;
  if (tables_.get(key).has_value() == listed) return;
  WriteBatch batch;
  batch.add({listed ? WriteBatch::Action::kPut : WriteBatch::Action::kErase, std::move(key)});
  tables_.write(batch);
  size_ = listed ? size_ + 1 : size_ - 1;
}

pb::DroppedWrites DroppedWriteList::serve(const pb::DroppedWrites& request) {
  for (const pb::DroppedWrites::Entry& entry : request.entries())
    set(entry.file(), entry.name(), false);
  pb::DroppedWrites page;
  const std::string prefix = list_prefix();
  tables_.scan(prefix + request.cursor(), prefix_end(prefix), [&](std::string_view key, auto) {
    key.remove_prefix(prefix.size());
    if (page.entries_size() == kEntriesPerPage) {
      page.set_cursor(std::string(key));
      return false;
    }
    pb::DroppedWrites::Entry& entry = *page.add_entries();
    entry.set_file(number_at(key, 0, 1));
    entry.set_name(std::string(key.substr(1)));
    return true;
  });
  return page;
}

}  // namespace lhrs
