#include "server/bucket/listing.h"

#include "server/store/eras/era_index.h"

namespace lhrs {
namespace {

class Lister {
 public:
  Lister(ColumnLeader& leader, const pb::Read& request, CacheMisses& misses)
      : leader_(leader),
        request_(request),
        misses_(misses),
        era_(era_of(request)),
        limit_(request.limit() == 0 ? kMostRecordsPerRead
                                    : std::min<size_t>(request.limit(), kMostRecordsPerRead)) {}

  RecordPage all_stored() {
    add_names(request_.range().from(), request_.range().to());
    return std::move(page_);
  }

  RecordPage without_versions() {
    const std::string& from = request_.range().from();
    const std::string& to = request_.range().to();
    if (!to.empty() && to <= kVersionPrefix) return all_stored();
    const std::string begin(kVersionPrefix);
    add_names(from, begin);
    if (!page_.next) add_names(std::max(from, prefix_end(begin)), to);
    return std::move(page_);
  }

  RecordPage versions() {
    const std::string& to = request_.range().to();
    add_names(version_name(request_.range().from(), 0),
              to.empty() ? prefix_end(std::string(kVersionPrefix)) : version_name(to, 0));
    if (page_.next) page_.next = record_name(*page_.next);
    return std::move(page_);
  }

  RecordPage differences() {
    const auto [early, late] = std::minmax({era_, request_.differs_from()});
    const Shard& shard = leader_.peers().shard();
    const std::string prefix = shard.era_prefix(leader_.number());
    shard.store().tables().scan(
        std::max(prefix + request_.range().from(), keys::with(prefix, early)),
        keys::with(prefix, late), [&](std::string_view key, std::string_view rank) {
          key.remove_prefix(prefix.size());
          const uint64_t side = key.at(kEventAt) == kBorn ? late : early;
          return add(cursor_at(key), Rank{number_at(rank, 0)},
                     [&](Located& record) { return differs(record, side); });
        });
    return std::move(page_);
  }

 private:
  // Each name is told once: by the record that the wanted snapshot sees, if there is one.
  bool differs(Located& record, uint64_t side) {
    if (!is_seen_at(record.cell, side)) return false;
    if (side == era_) return true;
    std::string name = record_name(record.cell.key().name());
    if (leader_.reader().find_as_of(name, era_)) return false;
    record.cell.set_length(0);
    record.record.Clear();
    page_.absent.insert(std::move(name));
    return true;
  }

  void add_names(const std::string& from, const std::string& to) {
    const auto is_seen_now = [this](const Located& record) {
      return request_.as_stored() || is_seen_at(record.cell, era_);
    };
    leader_.peers().shard().list(leader_.number(), from, to, [&](std::string_view name, Rank rank) {
      return add(name, rank, is_seen_now);
    });
  }

  bool is_scanned(const Located& record) const {
    const pb::Scan& scan = request_.scan();
    const uint64_t hash = record.cell.key().hash();
    return leader_.owns(hash) && raw(hash_at_level(hash, scan.level())) == scan.bucket() &&
           (scan.parity_level() == 0 ||
            raw(hash_at_level(parity_hash(record.rank), scan.parity_level())) ==
                scan.parity_bucket());
  }

  // False once the page is full.
  bool add(std::string_view cursor, Rank rank, const auto& is_wanted) {
    std::optional<Located> record;
    bool wanted = false;
    misses_.attempt([&] {
      Located cached = leader_.reader().at(rank);
      wanted = is_scanned(cached) && is_wanted(cached);
      record = std::move(cached);
    });
    // It goes on, so that all misses of the page are fetched at once.
    if (!record) return page_.records.size() + ++missed_ < limit_;
    // Only a scan can go on from an empty page. A page must get past all versions of one name.
    if (!wanted && (!request_.has_scan() || ++skipped_ < 2 * kMostRecordsPerRead)) return true;
    if (!wanted || page_.records.size() >= limit_ || bytes_ >= kLargestRecord) {
      page_.next = cursor;
      return false;
    }
    bytes_ +=
        std::min(request_.has_length() ? request_.length() : UINT32_MAX, record->cell.length());
    page_.records.push_back(std::move(*record));
    return true;
  }

  ColumnLeader& leader_;
  const pb::Read& request_;
  CacheMisses& misses_;
  uint64_t era_;
  size_t limit_;
  RecordPage page_;
  uint64_t bytes_ = 0;
  size_t skipped_ = 0;
  size_t missed_ = 0;
};

// As far as both go.
RecordPage joined(RecordPage page, RecordPage versions, size_t limit) {
  if (versions.next && (!page.next || *versions.next < *page.next)) page.next = versions.next;
  std::map<std::string, Located> by_name;
  for (std::vector<Located>* records : {&page.records, &versions.records}) {
    for (Located& record : *records) {
      std::string name = record_name(record.cell.key().name());
      if (!page.next || name < *page.next) by_name.emplace(std::move(name), std::move(record));
    }
  }
  page.records.clear();
  for (auto& [name, record] : by_name) {
    if (page.records.size() == limit) {
      page.next = name;
      break;
    }
    page.records.push_back(std::move(record));
  }
  return page;
}

}  // namespace

RecordPage list_records(ColumnLeader& leader, const pb::Read& request, CacheMisses& misses) {
  if (request.as_stored()) return Lister(leader, request, misses).all_stored();
  if (request.differs_from() != 0) return Lister(leader, request, misses).differences();
  RecordPage page = Lister(leader, request, misses).without_versions();
  if (request.as_of() == 0) return page;
  return joined(std::move(page), Lister(leader, request, misses).versions(),
                request.limit() == 0 ? kMostRecordsPerRead : request.limit());
}

}  // namespace lhrs
