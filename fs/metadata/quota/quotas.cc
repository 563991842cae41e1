#include "fs/metadata/quota/quotas.h"

namespace lhrs {
namespace {

// How long other mounts' use, and a change of the limits, may go unseen.
constexpr Duration kReadingHolds = 1s;

}  // namespace

Task<Result<QuotaStanding>> Quotas::read(InodeId realm) {
  CO_TRY(co_await committer_.drain());
  QuotaStanding standing;
  CO_LET(const Version limits, co_await transactor_.get(key_of(Kind::kQuota, realm)));
  CO_LET(standing.limits, value_of<pb::Quota>(limits));
  std::map<Measure, uint64_t> sums;
  pb::Read request;
  *request.mutable_range() = with_prefix(key_of(Kind::kCounter, realm).name);
  CO_TRY(co_await client_.scan(FileId::kNames, std::move(request), [&](Found& found) {
    for (const Record& record : found.records) sums[measure_of(record.key.name)] += record.tag;
    return true;
  }));
  standing.bytes = std::max<int64_t>(as_count(sums[Measure::kBytes]), 0);
  standing.files = std::max<int64_t>(as_count(sums[Measure::kFiles]), 0);
  co_return standing;
}

Task<Status> Quotas::refresh(InodeId id) {
  Realm& realm = realms_[id];
  const uint64_t reading = ++readings_;
  std::map<Measure, Meter> before = realm.meters;
  realm.is_being_read = true;
  const Finally done([&] { realm.is_being_read = false; });
  CO_LET(const QuotaStanding standing, co_await read(id));
  if (reading < realm.reading) co_return Ok{};
  realm.reading = reading;
  realm.read_at = runtime_.now();
  realm.limits = standing.limits;
  realm.meters[Measure::kBytes].others = standing.bytes - before[Measure::kBytes].added;
  realm.meters[Measure::kFiles].others = standing.files - before[Measure::kFiles].added;
  co_return Ok{};
}

int64_t Quotas::room(InodeId realm, Measure measure) {
  Realm& known = realms_[realm];
  const uint64_t limit =
      measure == Measure::kBytes ? known.limits.max_bytes() : known.limits.max_files();
  if (limit == 0) return INT64_MAX;
  const Meter& meter = known.meters[measure];
  int64_t left = static_cast<int64_t>(limit) - (meter.others + meter.added + meter.admitted);
  for (const auto& [id, file] : reserved_) {
    if (measure == Measure::kBytes && left > 0 && is_in(file.stored, realm))
      left -= static_cast<int64_t>(file.end - file.stored.size());
  }
  return std::max<int64_t>(left, 0);
}

Task<Status> Quotas::look(InodeId realm, Measure measure, int64_t wanted) {
  const Realm& known = realms_[realm];
  const Duration age = known.read_at ? runtime_.now() - *known.read_at : kReadingHolds;
  if (age >= kReadingHolds) {
    CO_TRY(co_await refresh(realm));
  } else if (age >= kReadingHolds / 2 && !known.is_being_read) {
    background_.spawn(
        [](Task<Status> task) -> Task<> { std::ignore = co_await task; }(refresh(realm)));
  }
  if (room(realm, measure) >= wanted) co_return Ok{};
  reached("quota read exactly");
  const Lock::Guard guard = co_await counting_.exclusive();
  co_return co_await refresh(realm);
}

Task<Result<uint64_t>> Quotas::reserve(InodeId id, pb::Inode stored, uint64_t least, uint64_t end) {
  if (stored.links() == 0 || end <= stored.size()) co_return end;
  // From now on it follows this mount's commits.
  const Reservation& entered = reserved_.try_emplace(id, stored, stored.size()).first->second;
  const uint64_t covered = std::max(entered.end, stored.size());
  if (end <= covered) co_return end;
  for (const uint64_t realm : stored.realms())
    CO_TRY(co_await look(InodeId{realm}, Measure::kBytes, static_cast<int64_t>(end - covered)));
  Reservation& own = reserved_.try_emplace(id, stored, stored.size()).first->second;
  own.stored.set_size(std::max(own.stored.size(), stored.size()));
  *own.stored.mutable_realms() = stored.realms();
  own.end = std::max(own.end, own.stored.size());
  uint64_t granted = end - std::min(end, own.end);
  for (const uint64_t realm : stored.realms())
    granted = std::min<uint64_t>(granted, room(InodeId{realm}, Measure::kBytes));
  if (own.end + granted < least) co_return posix(EDQUOT);
  own.end += granted;
  co_return std::min(end, own.end);
}

void Quotas::note_stored(InodeId id, pb::Inode inode) {
  const auto file = reserved_.find(id);
  if (file == reserved_.end()) return;
  const bool was_cut = inode.size() < file->second.stored.size();
  file->second.end =
      was_cut || inode.links() == 0 ? inode.size() : std::max(file->second.end, inode.size());
  file->second.stored = std::move(inode);
}

Task<Status> Quotas::admit(const Counts& growth) {
  for (const auto& [counter, amount] : growth)
    CO_TRY(co_await look(realm_of(counter), measure_of(counter), amount));
  for (const auto& [counter, amount] : growth) {
    if (room(realm_of(counter), measure_of(counter)) < amount) co_return posix(EDQUOT);
  }
  co_return Ok{};
}

Task<Status> Quotas::commit_counted(Commit commit) {
  Counts growth = commit.transaction.counts;
  std::erase_if(growth, [](const auto& count) {
    return count.second <= 0 || realm_of(count.first) == kTrashRealm;
  });
  const bool is_checked = commit.needs_room;
  if (is_checked) CO_TRY(co_await admit(growth));
  const auto add_to = [&](int64_t Meter::* field, int64_t sign) {
    for (const auto& [counter, amount] : growth) {
      int64_t& sum = realms_[realm_of(counter)].meters[measure_of(counter)].*field;
      sum = as_count(static_cast<uint64_t>(sum + sign * amount));
    }
  };
  add_to(&Meter::admitted, is_checked ? 1 : 0);
  const Finally leave([&] { add_to(&Meter::admitted, is_checked ? -1 : 0); });
  std::vector<Version> inodes;
  for (const auto& [key, item] : commit.transaction.items) {
    if (kind_of(key) == Kind::kInode && item.written) inodes.push_back(*item.written);
  }
  const Lock::Guard guard = co_await counting_.shared();
  const Status committed = co_await committer_.commit(std::move(commit));
  if (committed || committed.is_in_doubt()) add_to(&Meter::added, 1);
  CO_TRY(committed);
  for (const Version& version : inodes) {
    if (auto inode = value_of<pb::Inode>(version))
      note_stored(InodeId{owner_of(version.key)}, std::move(*inode));
  }
  co_return Ok{};
}

}  // namespace lhrs
