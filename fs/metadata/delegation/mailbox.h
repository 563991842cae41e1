#pragma once

#include "fs/metadata/layout.h"

namespace lhrs {

// One version of the record through which others recall a mount's delegations. Its tag is random,
// so no version comes twice, not even after a power cut.
struct Mailbox {
  Version version;
  pb::Mailbox content;

  bool exists() const { return version.content.has_value(); }

  static Task<Result<Mailbox>> read(Transactor& transactor, uint64_t mount);
  // kConflict if it has changed.
  Task<Result<Mailbox>> replace(Client& client, Transactor& transactor, pb::Mailbox next) const;
  // Waits up to so long for a change. False if it was unchanged at some moment after the call.
  Task<Result<bool>> changes(Client& client, Duration within) const;
};

}  // namespace lhrs
