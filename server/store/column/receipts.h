#pragma once

#include <set>

#include "proto/records.pb.h"
#include "server/store/keys.h"
#include "server/store/tables.h"

namespace lhrs {

// The last answer that one column gave in each slot of each client, and the revoked clients.
class Receipts {
 public:
  Receipts(const Tables& tables, ShardId shard, uint32_t column)
      : tables_(tables), prefix_(keys::of_column(shard, keys::Kind::kReceipt, column)) {}

  std::optional<pb::Receipt> find(uint64_t client, uint32_t slot) const;
  bool revoked(uint64_t client) const;
  // One page, from the cursor on. The cursor is left empty after the last page.
  std::vector<pb::Receipt> page(std::string& cursor, size_t most) const;

  void put(WriteBatch& batch, const pb::Receipt& receipt) const;
  // As put. A revocation, and now and then a new client, also clears out the receipts that nobody
  // can ask for again.
  void record(WriteBatch& batch, const pb::Receipt& receipt) const;
  void clear(WriteBatch& batch) const { batch.erase_prefix(prefix_); }

 private:
  std::string key(uint64_t client, uint32_t slot) const {
    return keys::with(keys::with(prefix_, client), slot, 2);
  }

  const Tables& tables_;
  std::string prefix_;
  // Every request asks, so the last clients that were found in good standing are kept.
  mutable std::set<uint64_t> not_revoked_;
};

}  // namespace lhrs
