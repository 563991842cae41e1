#include "server/store/shard.h"

#include "common/addressing/cluster_map.h"
#include "common/addressing/linear_hashing.h"
#include "common/runtime/coverage.h"
#include "server/store/eras/era_index.h"

namespace lhrs {
namespace {

using keys::Kind;

bool has_eras(const pb::Cell& cell) { return cell.birth() != 0 || is_version(cell.key().name()); }

bool is_empty(const pb::RankRecord& record) {
  return std::ranges::none_of(record.cells(), &pb::Cell::has_key);
}

}  // namespace

Shard::Shard(NodeStore& store, ShardId id, pb::MemberRecord record)
    : store_(store),
      id_(id),
      record_(std::move(record)),
      scheme_(std::move(*make_scheme(store.settings(), id_of(record_.group())))),
      advanced_(store.runtime()) {
  for (uint32_t number = 0; number < group_size(); ++number) {
    if (scheme_->covers(position(), number))
      columns_.try_emplace(number, store.tables(), id, number, Epoch{record_.joined_epoch()});
  }
  for (const Rank rank : store.ranks().open_shard(id, {scheme_, position()})) {
    reached("record torn in its new slot");
    mark_damaged(rank, load(rank));
  }
  recover_logs();
}

// A member that cannot hand its last Δ-records on must not be the one that others follow.
void Shard::recover_logs() {
  for (auto& [number, column] : columns_) {
    WriteBatch batch;
    if (!column.log.recover(batch, store_.ranks())) {
      reached("payload lost with its slot");
      begin_learning();
      column.give_up_log(batch);
    }
    write(batch);
  }
}

void Shard::write(const WriteBatch& batch) {
  store_.write(batch);
  if (on_write) on_write();
}

void Shard::save(pb::MemberRecord record) {
  record_ = std::move(record);
  WriteBatch batch;
  batch.put(keys::member(id_), serialize(record_));
  write(batch);
}

uint64_t Shard::stored_bytes() const {
  int64_t total = 0;
  for (const auto& [number, column] : columns_) total += column.record.stored_bytes();
  return total;
}

bool Shard::owns(uint32_t number, uint64_t hash) const {
  const pb::BucketState& state = column(number).record.state();
  return state.open() && hash_at_level(hash, state.level()) == bucket_at(number);
}

uint32_t Shard::generation() const {
  uint32_t highest = 0;
  for (const auto& [number, column] : columns_)
    highest = std::max(highest, column.record.state().generation());
  return highest;
}

bool Shard::is_closed_in_all_columns(Rank rank) const {
  return std::ranges::all_of(columns_, [&](const auto& column) {
    return is_closed(rank, column.second.record.state().generation(), store_.page_size());
  });
}

Rank Shard::free_rank(uint32_t number, Rank from) const {
  return toggle_origin(column(number).taken.next_free(toggle_origin(from)));
}

std::vector<Rank> Shard::movable_ranks(uint32_t number, size_t most) const {
  const StoredColumn& own = column(number);
  std::vector<Rank> ranks = own.taken.movable_ranks(most, own.away, [&](Rank series) {
    return !is_closed(series, own.record.state().generation(), store_.page_size());
  });
  for (Rank& rank : ranks) rank = toggle_origin(rank);
  return ranks;
}

void Shard::apply(uint32_t number, const Delta& delta) {
  StoredColumn& column = columns_.at(number);
  require(delta.number() == column.applied() + 1);
  WriteBatch batch;
  std::vector<pb::RankRecord> records;
  std::vector<pb::Rewrite> rewrites;
  records.reserve(delta.payloads.size());
  for (const pb::CellChange& change : delta.message.changes()) {
    const uint32_t index = records.size();
    const Place place{id_, Rank{change.rank()}};
    pb::RankRecord& record = records.emplace_back(load(place.rank));
    if (!follows(record, number, change)) continue;
    if (auto made = store_.try_rewrite(batch, place, record,
                                       {number, change.offset(), delta.payloads.at(index)}))
      rewrites.emplace_back(std::move(*made)).set_change(index);
  }
  const Parts payloads = column.log.append(batch, delta, store_.ranks(), std::move(rewrites));
  for (size_t i = 0; i < records.size(); ++i)
    change_cell(batch, number, delta.message.changes(static_cast<int>(i)), records[i], payloads[i]);
  column.advance(batch, delta.message, Epoch{record_.view().epoch()}, store_.runtime().limits());
  write(batch);
  advanced_.notify();
}

void Shard::set_proposal(uint32_t number, std::optional<pb::Proposal> proposal) {
  WriteBatch batch;
  columns_.at(number).set_proposal(batch, std::move(proposal));
  write(batch);
}

bool Shard::follows(const pb::RankRecord& record, uint32_t number, const pb::CellChange& change) {
  return !change.blind() && same_stamp(cell_at(record.cells(), number).stamp(), change.base());
}

void Shard::change_cell(WriteBatch& batch, uint32_t number, const pb::CellChange& change,
                        pb::RankRecord& record, const Bytes& payload) {
  const Place place{id_, Rank{change.rank()}};
  RankStore& ranks = store_.ranks();
  const bool in_step = follows(record, number, change);
  set_cell(batch, number, place.rank, record, change.cell(), !record_.whole());
  if (extent(longest(record.cells())) == 0) {
    ranks.clear(batch, place, record);
    set_damaged(batch, place.rank, record, false);
  } else if (!in_step || record.damaged() ||
             !ranks.add(batch, place, record, {number, change.offset(), payload})) {
    // Nobody needs the bytes of a stripe without a live record, and those of a new one are due.
    if (sees_all() ? has_live(record.cells()) : change.cell().state() != pb::Cell::STAGED) {
      set_damaged(batch, place.rank, record, true, true);
    }
    record.set_damaged(true);
  }
  save_rank(batch, place.rank, record);
}

void Shard::count_rank(WriteBatch& batch, uint32_t number, Rank rank, const pb::Cell& old,
                       const pb::Cell& cell) {
  if (is_stripe(rank) || !scheme_->gives_out(rank)) return;
  const auto note = [&](RankSet& set, Kind kind, bool before, bool after) {
    if (before == after) return;
    set.set(toggle_origin(rank), after);
    set.save(batch, keys::of_column(id_, kind, number), toggle_origin(rank));
  };
  StoredColumn& column = columns_.at(number);
  note(column.taken, Kind::kTaken, old.has_key(), cell.has_key());
  note(column.away, Kind::kAway, old.state() == pb::Cell::AWAY, cell.state() == pb::Cell::AWAY);
}

void Shard::set_cell(WriteBatch& batch, uint32_t number, Rank rank, pb::RankRecord& record,
                     const pb::Cell& cell, bool stale) {
  StoredColumn& column = columns_.at(number);
  const int64_t stored_before = extent(longest(record.cells()));
  const pb::Cell old = std::exchange(cell_at(record.mutable_cells(), number), cell);
  index_cell(batch, number, rank, old, cell, stale);
  count_rank(batch, number, rank, old, cell);
  pb::ColumnRecord& totals = column.record;
  const bool has_slot = capacity_of(rank) > store_.page_size();
  column.count(old, -1, has_slot);
  column.count(cell, 1, has_slot);
  totals.set_stored_bytes(totals.stored_bytes() + extent(longest(record.cells())) - stored_before);
}

void Shard::index_cell(WriteBatch& batch, uint32_t number, Rank rank, const pb::Cell& old,
                       const pb::Cell& cell, bool stale) {
  const bool same_name = is_live(old) && is_live(cell) && old.key().name() == cell.key().name();
  // A learner may hold a stale copy of a name that has moved to another rank since.
  if (is_live(old) && !same_name && (!stale || find(number, old.key().name()) == rank)) {
    batch.erase(name_key(number, old.key().name()));
  }
  if (is_live(cell) && (!same_name || stale)) {
    batch.put(name_key(number, cell.key().name()), Bytes::copy_of(keys::with("", raw(rank))));
  }
  if (has_eras(old) || has_eras(cell)) {
    const pb::Cell& none = pb::Cell::default_instance();
    index_eras(store_.tables(), batch, era_prefix(number), rank, is_live(old) ? old : none,
               is_live(cell) ? cell : none, stale);
  }
  const bool hidden = is_hidden(cell);
  if (hidden == is_hidden(old)) return;
  batch.add({hidden ? WriteBatch::Action::kPut : WriteBatch::Action::kErase,
             keys::with(keys::of_column(id_, Kind::kHidden, number), raw(rank))});
}

// A record that could not be decoded is worth another try once it has `changed`.
void Shard::set_damaged(WriteBatch& batch, Rank rank, pb::RankRecord& record, bool damaged,
                        bool changed) {
  const std::string key = keys::of(id_, Kind::kDamaged, rank);
  const bool listed = record.damaged() && store_.tables().get(key);
  record.set_damaged(damaged);
  if (listed != damaged)
    batch.add({damaged ? WriteBatch::Action::kPut : WriteBatch::Action::kErase, key});
  if (!damaged || (listed && !changed)) return;
  ++damage_found_;
  advanced_.notify();
}

void Shard::mark_damaged(Rank rank, pb::RankRecord record) {
  WriteBatch batch;
  set_damaged(batch, rank, record, true);
  save_rank(batch, rank, record);
  write(batch);
}

void Shard::save_rank(WriteBatch& batch, Rank rank, pb::RankRecord& record) {
  if (!is_empty(record)) {
    save_record(batch, {id_, rank}, record);
    return;
  }
  store_.ranks().clear(batch, {id_, rank}, record);
  set_damaged(batch, rank, record, false);
  batch.erase(keys::of(id_, Kind::kRank, rank));
}

void Shard::trim(uint32_t number, DeltaNumber stable, bool now) {
  StoredColumn& column = columns_.at(number);
  column.stable = std::max(column.stable, std::min(stable, column.applied()));
  const DeltaNumber through = pins_.empty() ? column.stable : pins_.front().at(number);
  // A Δ-record that some member may lack on its disk stays in the log.
  require(through <= column.stable && column.stable <= column.applied());
  if (through <= column.trimmed()) return;
  if (!now && !store_.is_crowded() &&
      through - column.trimmed() < store_.runtime().limits().deltas_worth_trimming &&
      column.log.bytes() < store_.ranks().largest_record()) {
    return;
  }
  WriteBatch batch;
  column.trim(batch, through);
  write(batch);
}

Shard::Pins::iterator Shard::add_pin() {
  const auto pin = pins_.emplace(pins_.end());
  for (const auto& [number, column] : columns_) pin->emplace(number, column.stable);
  return pin;
}

void Shard::begin_learning() {
  if (!record_.whole()) return;
  record_.set_whole(false);
  WriteBatch batch;
  batch.put(keys::member(id_), serialize(record_));
  for (auto& [number, column] : columns_) column.depart(batch, Epoch{record_.joined_epoch()});
  write(batch);
}

void Shard::adopt(uint32_t number, const pb::ColumnState& state, bool first_page) {
  StoredColumn& column = columns_.at(number);
  WriteBatch batch;
  if (first_page) {
    // No decoding can be under way, which would need the log that goes here.
    require(pins_.empty());
    column.adopt(batch, state);
  }
  for (const pb::Receipt& receipt : state.receipts()) column.receipts.put(batch, receipt);
  write(batch);
}

void Shard::conclude(uint32_t number, Epoch last_epoch, const pb::BucketState& state) {
  pb::ColumnRecord& record = columns_.at(number).record;
  record.set_last_epoch(raw(last_epoch));
  *record.mutable_state() = state;
  WriteBatch batch;
  column(number).save(batch);
  write(batch);
}

void Shard::restart_history(uint32_t number, Epoch epoch) {
  columns_.at(number).history.restart(epoch, applied(number));
}

std::string Shard::name_key(uint32_t number, std::string_view name) const {
  return keys::of_column(id_, Kind::kName, number).append(name);
}

std::optional<Rank> Shard::find(uint32_t number, std::string_view name) const {
  const auto stored = store_.tables().get(name_key(number, name));
  if (!stored) return std::nullopt;
  return Rank{number_at(stored->text(), 0)};
}

void Shard::list(uint32_t number, std::string_view from, std::string_view to,
                 const std::function<bool(std::string_view, Rank)>& visit) const {
  if (!to.empty() && from >= to) return;
  // A range of one name needs no cursor.
  if (to.size() == from.size() + 1 && to.starts_with(from) && to.back() == '\0') {
    if (const auto rank = find(number, from)) visit(from, *rank);
    return;
  }
  const std::string prefix = name_key(number, "");
  store_.tables().scan(name_key(number, from),
                       to.empty() ? prefix_end(prefix) : name_key(number, to),
                       [&](std::string_view key, std::string_view rank) {
                         return visit(key.substr(prefix.size()), Rank{number_at(rank, 0)});
                       });
}

void Shard::list_ranks(Rank from,
                       const std::function<bool(Rank, const pb::RankRecord&)>& visit) const {
  store_.tables().scan(keys::of(id_, Kind::kRank, from), prefix_end(keys::of(id_, Kind::kRank)),
                       [&](auto key, auto stored) {
                         const Rank rank{keys::last_number(key)};
                         return visit(rank, store_.ranks().parse({id_, rank}, stored));
                       });
}

Held Shard::peek(Rank rank, pb::RankRecord record, uint32_t offset, uint32_t length) const {
  const uint32_t end =
      extent(std::min<uint64_t>(uint64_t{offset} + length, longest(record.cells())));
  const uint32_t begin = std::min(extent(offset), end);
  auto bytes = store_.ranks().read({id_, rank}, record, begin, end - begin);
  require(!bytes || bytes->size() == end - begin);
  return {std::move(*record.mutable_cells()), std::move(bytes)};
}

Held Shard::read(Rank rank, pb::RankRecord record, uint32_t offset, uint32_t length) {
  const bool known_damaged = record.damaged();
  Held held = peek(rank, std::move(record), offset, length);
  if (!held.bytes && !known_damaged) {
    reached("checksum failed");
    mark_damaged(rank, load(rank));
  }
  return held;
}

void Shard::restore(Rank rank, const Held& held) {
  const Place place{id_, rank};
  RankStore& ranks = store_.ranks();
  pb::RankRecord record = ranks.load(place);
  WriteBatch batch;
  for (const auto& [number, column] : columns_) {
    set_cell(batch, number, rank, record, cell_at(held.cells, number), !record_.whole());
  }
  for (const auto& [number, column] : columns_) column.save(batch);
  if (held.bytes) ranks.replace(batch, place, record, *held.bytes);
  set_damaged(batch, rank, record, !held.bytes);
  save_rank(batch, rank, record);
  write(batch);
}

void Shard::assume(uint32_t number, Rank rank, const pb::Cell& cell) {
  columns_.at(number).departure.reset();
  pb::RankRecord record = load(rank);
  const pb::Cell& old = cell_at(record.cells(), number);
  // Zeros have the checksum 0, however many they are.
  const bool fits = !record.damaged() && old.checksum() == cell.checksum() &&
                    (old.length() == cell.length() || cell.checksum() == 0);
  WriteBatch batch;
  set_cell(batch, number, rank, record, cell, true);
  column(number).save(batch);
  const bool has_bytes = extent(longest(record.cells())) > 0;
  if (!has_bytes) store_.ranks().clear(batch, {id_, rank}, record);
  set_damaged(batch, rank, record, has_bytes && !fits);
  save_rank(batch, rank, record);
  write(batch);
}

void Shard::supply(Rank rank, const Bytes& bytes) {
  pb::RankRecord record = load(rank);
  WriteBatch batch;
  store_.ranks().replace(batch, {id_, rank}, record, bytes);
  set_damaged(batch, rank, record, false);
  save_rank(batch, rank, record);
  write(batch);
}

bool Shard::share(Rank rank, Place original) {
  pb::RankRecord record = load(rank);
  WriteBatch batch;
  if (!store_.ranks().share(batch, {id_, rank}, record, original)) return false;
  set_damaged(batch, rank, record, false);
  save_rank(batch, rank, record);
  write(batch);
  return true;
}

std::vector<Rank> Shard::damaged(Rank from, size_t most) const {
  return ranks_under(keys::of(id_, Kind::kDamaged), from, most);
}

std::vector<Rank> Shard::hidden(uint32_t number, Rank from, size_t most) const {
  return ranks_under(keys::of_column(id_, Kind::kHidden, number), from, most);
}

std::vector<Rank> Shard::ranks_under(const std::string& prefix, Rank from, size_t most) const {
  std::vector<Rank> ranks;
  store_.tables().scan(keys::with(prefix, raw(from)), prefix_end(prefix), [&](auto key, auto) {
    ranks.push_back(Rank{keys::last_number(key)});
    return ranks.size() < most;
  });
  return ranks;
}

}  // namespace lhrs
