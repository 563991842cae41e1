#pragma once

#include <set>

#include "common/client/client.h"
#include "common/command/secret_file.h"
#include "common/runtime/real/posix.h"
#include "common/runtime/real/real_runtime.h"
#include "fs/metadata/layout.h"

namespace lhrs {

// What `up` remembers of a volume, in DIR/volume.json.
struct Manifest {
  uint16_t port = 0;   // of the coordinator, which the nodes and mounts find again after a restart
  uint32_t nodes = 0;  // the highest id
  bool created = false;  // from then on, a coordinator without state must ask the nodes
  std::set<uint32_t> drained;

  static bool exists(const Path& dir);
  static Result<Manifest> load(const Path& dir);
  // The error follows the name of the file.
  static Result<Manifest> parse(const std::string& text);
  Status save(const Path& dir) const;
  std::string address() const { return "127.0.0.1:" + std::to_string(port); }
  // The folders of the coordinator and then of the nodes that are not drained.
  std::vector<std::string> daemons() const;
};

// How to reach a volume.
struct Volume {
  std::optional<Path> dir;  // if `up` made it
  std::string coordinators;
  Path secret_file;
  Tls tls = Tls::kAuto;

  // From a mount point, a folder or addresses.
  static Result<Volume> find(const std::string& name, const std::string& secret_file);
  static Result<Volume> in_folder(const Path& dir);
  // A mount's source names its volume.
  static Result<Volume> of_source(const std::string& source);
  std::string source() const;
  // Also if the source reaches the volume's folder by another path, through a bind mount.
  bool is_named_by(const std::string& mount_source) const;
  // The daemons and the mount itself go on reading the volume's files, so none may lie beneath it.
  Status check_not_hidden_by(const Path& point) const;
};

// A file of the live tree, as a path on one of its mounts names it.
struct VolumeFile {
  Volume volume;
  InodeId id{};
  bool is_directory = false;
  bool read_only = false;  // the mount

  static Result<VolumeFile> at(const Path& path);
};

// A command's connection to a volume.
class Link {
 public:
  static Result<std::unique_ptr<Link>> to(const Volume& volume);
  static Result<std::unique_ptr<Link>> connected(const Volume& volume);
  Link(Volume volume, std::vector<std::string> coordinators, Keyring keyring)
      : client(runtime, std::move(coordinators), keyring), volume_(std::move(volume)) {
    following_.spawn(follow_secret_file(runtime, volume_.secret_file, keyring));
  }

  Result<pb::Reply> ask(pb::Request request, Duration patience = kPatience);
  Result<pb::VolumeStatus> status(Duration patience = kPatience);
  // Needed before the client reads or writes.
  Status connect();

  RealRuntime runtime;
  Client client;

 private:
  static constexpr Duration kPatience = 6s;
  Error explained(const Error& error) const;
  Duration fitted(Duration patience) const;
  Volume volume_;
  Scope following_;
};

// Only one command changes a folder at a time.
Result<Descriptor> lock_folder(const Path& dir);

}  // namespace lhrs
