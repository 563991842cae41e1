#pragma once

#include "common/base/keyring.h"
#include "proto/wire.pb.h"

namespace lhrs {

// What a client with a key may ask of a node or a coordinator. Whatever is not listed here is
// refused, with kForbidden.
Status check_authority(const KeyClaim& key, const pb::Request& request);
// The volume has made this key, and has not revoked it.
Status check_key(const pb::Volume& volume, const KeyClaim& key);

// It changes only leases and read locks, which neither a restore nor a read-only key forbids.
bool is_bookkeeping(const pb::Write& write);
// The mount whose lease or read locks this record of `names` holds.
std::optional<uint64_t> reader_of(const pb::Key& key);

}  // namespace lhrs
