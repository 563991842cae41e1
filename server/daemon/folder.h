#pragma once

#include "common/runtime/real/posix.h"

namespace lhrs {

// A daemon's folder, locked for as long as this object lives.
class Folder {
 public:
  // Makes it if need be. Refuses one that is in use, is of another role or volume, or has a newer
  // format.
  static Result<Folder> claim(const Path& path, std::string_view role, std::string_view secret);

  const Path& path() const { return path_; }
  // False once someone has deleted or replaced it.
  bool exists() const;
  // Moves the index, logs and slots to `damaged`, so that the daemon starts empty and is rebuilt.
  Status set_aside() const;
  bool was_set_aside() const { return std::filesystem::exists(path_ / "damaged"); }
  // Gives back the space that was held for a disk that others fill. False if none is left.
  bool release_ballast() const;

 private:
  Folder(Path path, Descriptor lock) : path_(std::move(path)), lock_(std::move(lock)) {}
  void take_ballast() const;

  Path path_;
  Descriptor lock_;
};

}  // namespace lhrs
