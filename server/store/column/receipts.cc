#include "server/store/column/receipts.h"

#include "common/base/units.h"

namespace lhrs {
namespace {

constexpr Duration kAnswersKeptFor = 7 * 24h;
constexpr Duration kRevocationsKeptFor = 365 * 24h;
constexpr uint64_t kClientsPerClearing = 255;

}  // namespace

std::optional<pb::Receipt> Receipts::find(uint64_t client, uint32_t slot) const {
  const auto stored = tables_.get(key(client, slot));
  if (!stored) return std::nullopt;
  return parse_stored<pb::Receipt>(stored->text());
}

bool Receipts::revoked(uint64_t client) const {
  constexpr size_t kMostRemembered = 64;
  if (not_revoked_.contains(client)) return false;
  if (find(client, 0)) return true;
  if (not_revoked_.size() == kMostRemembered) not_revoked_.clear();
  not_revoked_.insert(client);
  return false;
}

std::vector<pb::Receipt> Receipts::page(std::string& cursor, size_t most) const {
  std::vector<pb::Receipt> receipts;
  const std::string from = prefix_ + std::exchange(cursor, {});
  tables_.scan(from, prefix_end(prefix_), [&](std::string_view key, auto stored) {
    if (receipts.size() == most) {
      cursor = key.substr(prefix_.size());
      return false;
    }
    receipts.push_back(parse_stored<pb::Receipt>(stored));
    return true;
  });
  return receipts;
}

void Receipts::put(WriteBatch& batch, const pb::Receipt& receipt) const {
  if (receipt.slot() == 0) not_revoked_.erase(receipt.client());
  batch.put(key(receipt.client(), receipt.slot()), serialize(receipt));
}

void Receipts::record(WriteBatch& batch, const pb::Receipt& receipt) const {
  const bool revokes = receipt.slot() == 0;
  if (revokes || (receipt.sequence() == 1 && receipt.client() % kClientsPerClearing == 0)) {
    tables_.scan_prefix(prefix_, [&](std::string_view key, auto stored) {
      const auto old = parse_stored<pb::Receipt>(stored);
      if ((revokes && old.client() == receipt.client()) ||
          Duration(receipt.time() - old.time()) >
              (old.slot() == 0 ? kRevocationsKeptFor : kAnswersKeptFor)) {
        batch.erase(std::string(key));
      }
      return true;
    });
  }
  put(batch, receipt);
}

}  // namespace lhrs
