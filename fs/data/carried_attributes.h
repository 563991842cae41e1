#pragma once

#include "fs/operations/set_attributes.h"

namespace lhrs {

// An owner and a mode that wait for the first writes of a new file, and save a write of their own.
// Nobody else can see the content before the attributes that were meant to guard it.
class CarriedAttributes {
 public:
  bool empty() const { return !before_; }
  void clear() { before_.reset(); }

  // False if the inode, which is as it is stored, must take them at once.
  bool add(const pb::Inode& inode, const AttributeChanges& changes) {
    if (changes.size || inode.data_version() != 0 || !inode.attribute_names().empty() ||
        ((inode.mode() | changes.mode.value_or(0)) & (S_ISUID | S_ISGID)) != 0)
      return false;
    if (!fit(inode)) {
      before_ = inode;
      changes_ = {};
    }
    if (changes.mode) changes_.mode = changes.mode;
    if (changes.uid) changes_.uid = changes.uid;
    if (changes.gid) changes_.gid = changes.gid;
    return true;
  }

  // False if another mount has got past the delegation, and has the last word.
  bool apply(pb::Inode& inode) const {
    if (!fit(inode)) return empty();
    set_owner_and_mode(inode, changes_);
    return true;
  }

 private:
  bool fit(const pb::Inode& inode) const {
    return before_ && inode.mode() == before_->mode() && inode.uid() == before_->uid() &&
           inode.gid() == before_->gid() && inode.attribute_names().empty();
  }

  std::optional<pb::Inode> before_;
  AttributeChanges changes_;
};

}  // namespace lhrs
