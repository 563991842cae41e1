#pragma once

#include "common/base/keyring.h"
#include "common/runtime/real/posix.h"

namespace lhrs {

// A daemon's folder, locked for as long as this object lives.
class Folder {
 public:
  // Makes it if need be. Refuses one that is in use, is of another role or volume, or has a newer
  // format.
  static Result<Folder> claim(const Path& path, std::string role, const Keyring& keyring);
  // From now on it also belongs to whoever holds one of these.
  Status note_secrets(const Keyring& keyring) const;
  // For one that holds nothing yet: any secret may claim it again.
  Status disown() const;

  const Path& path() const { return path_; }
  // False once someone has deleted or replaced it.
  bool exists() const;
  // Moves the index, logs and slots to `damaged`, so that the daemon starts empty and is rebuilt.
  Status set_aside() const;
  bool was_set_aside() const { return std::filesystem::exists(path_ / "damaged"); }
  // Gives back the space that was held for a disk that others fill. False if none is left.
  bool release_ballast() const;

 private:
  Folder(Path path, std::string role, Descriptor lock)
      : path_(std::move(path)), role_(std::move(role)), lock_(std::move(lock)) {}
  void take_ballast() const;

  Path path_;
  std::string role_;
  Descriptor lock_;
};

// Of the file `identity`. The error follows the name of the folder.
Status check_identity(const std::string& text, std::string_view role, const Keyring& keyring);

}  // namespace lhrs
