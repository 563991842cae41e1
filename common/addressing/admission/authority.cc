#include "common/addressing/admission/authority.h"

#include <algorithm>

#include "common/addressing/reserved_names.h"
#include "common/base/bytes.h"
#include "common/base/ids.h"

namespace lhrs {
namespace {

bool may_write(const KeyClaim& key, const pb::Access& access) {
  const bool in_names = access.file() == raw(FileId::kNames);
  const auto may_change = [&](const pb::Change& change) {
    if (change.kind() == pb::Change::REVERT) return false;
    if (!key.read_only) return !in_names || !change.key().name().starts_with(kQuotaMark);
    const auto reader = reader_of(change.key());
    return in_names && reader && key.has_client(*reader) &&
           (change.kind() == pb::Change::PUT || change.kind() == pb::Change::ERASE);
  };
  // A forged receipt would answer another client's write.
  return key.has_client(access.write().receipt().client()) &&
         std::ranges::all_of(access.write().changes(), may_change);
}

bool may_access(const KeyClaim& key, const pb::Access& access) {
  if (holds_parity(static_cast<FileId>(access.file()))) return false;
  switch (access.operation_case()) {
    case pb::Access::kRead:
    case pb::Access::kSync:
      return true;
    case pb::Access::kWrite:
      return may_write(key, access);
    case pb::Access::kRevoke:
      return !key.read_only;
    default:
      return false;
  }
}

bool may_ask_member(const KeyClaim& key, const pb::MemberRequest& request) {
  if (request.group().file() != raw(FileId::kBlocks)) return false;
  return request.has_client_read_shares() ||
         (!key.read_only && (request.has_stage() || request.has_unstage()));
}

bool may_ask(const KeyClaim& key, const pb::Request& request) {
  switch (request.body_case()) {
    case pb::Request::kAccess:
      return may_access(key, request.access());
    case pb::Request::kMember:
      return may_ask_member(key, request.member());
    case pb::Request::kMapSince:
    case pb::Request::kStatus:
      return true;
    case pb::Request::kMakeFile:
      return !key.read_only;
    default:
      return false;
  }
}

}  // namespace

Status check_authority(const KeyClaim& key, const pb::Request& request) {
  if (may_ask(key, request)) return Ok{};
  if (key.read_only && request.access().has_write())
    return Error{Code::kForbidden, "this key is read-only; use one that may write"};
  return Error{Code::kForbidden,
               "a client's key may not do that; give the volume's secret with --secret-file"};
}

Status check_key(const pb::Volume& volume, const KeyClaim& key) {
  const auto found = std::ranges::find(volume.keys(), key.id, &pb::ClientKey::id);
  if (found != volume.keys().end() && found->read_only() == key.read_only) return Ok{};
  return Error{Code::kForbidden, "this key was revoked; get a new one with lhrsfs key create"};
}

bool is_bookkeeping(const pb::Write& write) {
  return std::ranges::all_of(write.changes(), [](const pb::Change& change) {
    return reader_of(change.key()).has_value();
  });
}

std::optional<uint64_t> reader_of(const pb::Key& key) {
  constexpr size_t kId = sizeof(uint64_t);
  const std::string& name = key.name();
  if (key.hash() == 0 && ((name.starts_with(kLeaseMark) && name.size() == 1 + kId) ||
                          (name.starts_with(kOpenInodesMark) && name.size() == 2 + kId)))
    return number_at(name, 1);
  if (name.starts_with(kReadLocksMark) && name.size() == 1 + 2 * kId &&
      key.hash() == number_at(name, 1) % (uint64_t{1} << kHashBits))
    return number_at(name, 1 + kId);
  return std::nullopt;
}

}  // namespace lhrs
