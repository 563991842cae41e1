#include "server/store/pages/claims.h"

#include "common/addressing/settings.h"
#include "common/coding/checksum.h"
#include "common/runtime/coverage.h"

namespace lhrs {
namespace {

// A claim's value has an offset, a length, a hash and the file's name.
constexpr size_t kClaimLengthAt = 8;
constexpr size_t kClaimHashAt = kClaimLengthAt + 4;
constexpr size_t kClaimFileAt = kClaimHashAt + 8;

std::string claim_key(uint64_t number) {
  std::string key(1, Claims::kKey);
  append_number(key, number);
  return key;
}

bool claim_holds(Disk& disk, std::string_view claim) {
  if (claim.size() <= kClaimFileAt ||
      number_at(claim, kClaimLengthAt, 4) > uint64_t{2} * kLargestRecord)
    throw DiskFailure(DiskFailure::Kind::kCorrupt, "a claim of the log is garbled");
  const std::string file(claim.substr(kClaimFileAt));
  const Bytes bytes = Bytes::uninitialized(number_at(claim, kClaimLengthAt, 4));
  disk.read_file(file, number_at(claim, 0), bytes.span());
  if (hash_bytes(bytes.text()) != number_at(claim, kClaimHashAt)) return false;
  // They have their room already.
  std::ignore = disk.write_file(file, number_at(claim, 0), bytes.span());
  return true;
}

}  // namespace

void Claims::add(WriteBatch& batch, const std::string& file, uint64_t offset, const Bytes& bytes) {
  std::string claim;
  append_number(claim, offset);
  append_number(claim, bytes.size(), 4);
  append_number(claim, hash_bytes(bytes.text()));
  batch.put(claim_key(++made_), Bytes::copy_of(claim + file));
}

WriteBatch Claims::confirm(uint64_t count) {
  WriteBatch batch;
  if (count > confirmed_) batch.erase(claim_key(confirmed_ = count));
  return batch;
}

size_t Claims::count_sound(Disk& disk, std::span<const WriteBatch> batches) {
  std::string_view confirmed;
  for (const WriteBatch& batch : batches) {
    for (const auto& [action, key, value] : batch.entries()) {
      if (key.front() == kKey && action == WriteBatch::Action::kErase) confirmed = key;
    }
  }
  for (size_t count = 0; count < batches.size(); ++count) {
    for (const auto& [action, key, value] : batches[count].entries()) {
      if (key.front() != kKey || key <= confirmed || claim_holds(disk, value.text())) continue;
      reached("log ended before a torn slot");
      return count;
    }
  }
  return batches.size();
}

}  // namespace lhrs
