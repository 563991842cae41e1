#pragma once

#include "fs/lease/reclaimer.h"
#include "fs/operations/set_attributes.h"
#include "fs/operations/set_extended.h"
#include "fs/vfs/held_inodes.h"

namespace lhrs {

// The calls that read or change an inode's attributes, the extended ones too.
class Attributes {
 public:
  Attributes(FileTable& files, AccessClock& access_clock, Reclaimer& reclaimer,
             const HeldInodes& held)
      : files_(files),
        catalog_(files.catalog),
        client_(catalog_.client()),
        access_clock_(access_clock),
        reclaimer_(reclaimer),
        held_(held) {}

  Task<Result<Inode>> get(InodeId id);
  // `through` is the descriptor's file, if the call has one: it may have lost the lock that the
  // change rests on.
  Task<Result<Inode>> set(InodeId id, AttributeChanges changes,
                          std::shared_ptr<OpenFile> through = nullptr);
  // Clears these bits of the mode, and the file's capabilities.
  Task<Status> drop_privileges(InodeId id, uint32_t bits);
  Task<Result<std::string>> get_extended(InodeId id, std::string name);
  Task<Status> set_extended(InodeId id, ExtendedChange change);

 private:
  FileTable& files_;
  Catalog& catalog_;
  Client& client_;
  AccessClock& access_clock_;
  Reclaimer& reclaimer_;
  const HeldInodes& held_;
};

}  // namespace lhrs
