#pragma once

#include "server/bucket/column_leader.h"

namespace lhrs {

inline constexpr size_t kMostRecordsPerRead = 1024;

// One page of the records that a read's range asks for: no more than its limit, and as many bytes
// as one message should carry.
struct RecordPage {
  std::vector<Located> records;
  std::set<std::string> absent;     // those of them that only the other snapshot has
  std::optional<std::string> next;  // from where more may follow
};

// The caller holds the lock. After a miss, the page is void.
RecordPage list_records(ColumnLeader& leader, const pb::Read& request, CacheMisses& misses);

inline uint64_t era_of(const pb::Read& request) {
  return request.as_of() == 0 ? kPresent : request.as_of();
}

}  // namespace lhrs
