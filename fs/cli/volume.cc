#include "fs/cli/volume.h"

#include <fcntl.h>
#include <fmt/format.h>
#include <sys/file.h>
#include <sys/statvfs.h>

#include <boost/json.hpp>

#include "common/command/program.h"
#include "common/runtime/real/address.h"
#include "fs/cli/mount_table.h"
#include "fs/fuse/node_numbers.h"

namespace lhrs {
namespace {

namespace json = boost::json;

constexpr int64_t kManifestFormat = 1;
constexpr const char* kManifest = "volume.json";

// Mount options and the mount table give meaning to commas, spaces and more.
std::string percent_encoded(std::string_view text) {
  std::string encoded;
  for (const char letter : text) {
    const bool plain = std::isalnum(static_cast<uint8_t>(letter)) != 0 ||
                       std::string_view("/.-_:[]").find(letter) != std::string::npos;
    encoded += plain ? std::string(1, letter) : "%" + to_hex({&letter, 1});
  }
  return encoded;
}

std::string percent_decoded(const std::string& text) {
  std::string decoded;
  for (size_t at = 0; at < text.size(); at += text[at] == '%' ? 3 : 1) {
    decoded += text[at] == '%'
                   ? static_cast<char>(std::strtol(text.substr(at + 1, 2).c_str(), nullptr, 16))
                   : text[at];
  }
  return decoded;
}

}  // namespace

bool Manifest::exists(const Path& dir) {
  std::error_code ignored;
  return std::filesystem::exists(dir / kManifest, ignored);
}

Result<Manifest> Manifest::load(const Path& dir) {
  LET(const std::string text, read_whole_file(dir / kManifest));
  auto manifest = parse(text);
  return manifest ? manifest
                  : invalid(quote((dir / kManifest).string()) + " " + manifest.error().message);
}

Result<Manifest> Manifest::parse(const std::string& text) {
  try {
    const json::value stored = json::parse(text.substr(std::min(text.find('{'), text.size())));
    if (const int64_t format = stored.at("format").as_int64(); format > kManifestFormat) {
      return invalid(fmt::format("has format {}, and this version reads up to {}; upgrade lhrsfs",
                                 format, kManifestFormat));
    }
    Manifest manifest{stored.at("port").to_number<uint16_t>(),
                      stored.at("nodes").to_number<uint16_t>(), stored.at("created").as_bool()};
    if (const json::value* drained = stored.as_object().if_contains("drained")) {
      for (const json::value& id : drained->as_array())
        manifest.drained.insert(id.to_number<uint32_t>());
    }
    return manifest;
  } catch (const std::exception&) {
    return invalid(
        R"(is garbled; write it as {"format": 1, "port": 20000, "nodes": 6, "created": true}, with the number of nodes)");
  }
}

Status Manifest::save(const Path& dir) const {
  const json::value stored{{"format", kManifestFormat},
                           {"port", port},
                           {"nodes", nodes},
                           {"created", created},
                           {"drained", json::array(drained.begin(), drained.end())}};
  return replace_file(dir / kManifest, json::serialize(stored) + "\n");
}

std::vector<std::string> Manifest::daemons() const {
  std::vector<std::string> names{"coordinator"};
  for (uint32_t id = 1; id <= nodes; ++id) {
    if (!drained.contains(id)) names.push_back(fmt::format("node-{}", id));
  }
  return names;
}

Result<Descriptor> lock_folder(const Path& dir) {
  LET(Descriptor folder, open_path(dir, O_RDONLY | O_DIRECTORY));
  if (flock(folder.get(), LOCK_EX) != 0) return system_error("lock", dir);
  return folder;
}

Result<Volume> Volume::find(const std::string& name, const std::string& secret_file) {
  const Path path = resolve(name);
  if (const auto mount = mount_at(path); mount && mount->ours) {
    auto volume = of_source(mount->source);
    if (volume || Manifest::exists(percent_decoded(mount->source))) return volume;
    return invalid(
        volume.error().message +
        "; if the volume's folder is lost, remove this mount with fusermount3 -uz MOUNTPOINT");
  }
  if (!name.empty() && Manifest::exists(path)) return in_folder(path);
  if (name.find('/') != std::string::npos || !parse_addresses(name)) {
    return invalid(quote(name) +
                   " is no volume, or is not mounted now; give a live mount point, a folder made "
                   "by lhrsfs up, or HOST:PORT");
  }
  if (!secret_file.empty()) return Volume{std::nullopt, name, resolve(secret_file)};
  if (std::error_code ignored; std::filesystem::exists(kUsualSecretFile, ignored))
    return Volume{std::nullopt, name, kUsualSecretFile};
  return invalid(
      fmt::format("an address needs the volume's secret; add --secret-file FILE, or put it in {}",
                  kUsualSecretFile));
}

Result<Volume> Volume::in_folder(const Path& dir) {
  LET(const Manifest manifest, Manifest::load(dir));
  return Volume{dir, manifest.address(), dir / "secret"};
}

Result<Volume> Volume::of_source(const std::string& source) {
  const size_t mark = source.find('@');
  if (mark == std::string::npos) return in_folder(percent_decoded(source));
  return Volume{std::nullopt, percent_decoded(source.substr(0, mark)),
                percent_decoded(source.substr(mark + 1))};
}

std::string Volume::source() const {
  return dir ? percent_encoded(dir->string())
             : percent_encoded(coordinators) + "@" + percent_encoded(secret_file.string());
}

bool Volume::is_named_by(const std::string& mount_source) const {
  if (mount_source == source()) return true;
  std::error_code ignored;
  return dir && mount_source.find('@') == std::string::npos &&
         std::filesystem::equivalent(*dir, percent_decoded(mount_source), ignored);
}

Status Volume::check_not_hidden_by(const Path& point) const {
  if (!would_hide(point, dir.value_or(secret_file))) return Ok{};
  return invalid(fmt::format("the mount would hide the volume's {} {}; keep that outside {}",
                             dir ? "folder" : "secret", quote(dir.value_or(secret_file).string()),
                             quote(point.string())));
}

Result<VolumeFile> VolumeFile::at(const Path& path) {
  struct stat status{};
  struct statvfs usage{};
  if (stat(path.c_str(), &status) != 0) return system_error("find", path);
  const std::vector<MountEntry> mounts = list_mounts();
  const auto mount = std::ranges::find(mounts, status.st_dev, &MountEntry::device);
  if (mount == mounts.end() || !mount->ours)
    return invalid(quote(path.string()) + " is not on an lhrsfs mount; name a file that is");
  if (status.st_ino >= NodeNumbers::kSnapshotFolder)
    return invalid(quote(path.string()) + " is in .snapshots; name a file of the live tree");
  LET(Volume volume, Volume::of_source(mount->source));
  return VolumeFile{std::move(volume), InodeId{status.st_ino}, S_ISDIR(status.st_mode),
                    statvfs(path.c_str(), &usage) == 0 && (usage.f_flag & ST_RDONLY) != 0};
}

Result<std::unique_ptr<Link>> Link::to(const Volume& volume) {
  LET(std::vector<std::string> coordinators, parse_addresses(volume.coordinators));
  LET(std::vector<std::string> secrets, read_secrets(volume.secret_file));
  return std::make_unique<Link>(volume, std::move(coordinators),
                                Keyring(std::move(secrets), volume.tls));
}

Result<std::unique_ptr<Link>> Link::connected(const Volume& volume) {
  LET(auto link, to(volume));
  TRY(link->connect());
  return link;
}

Duration Link::fitted(Duration patience) const {
  return volume_.dir && !lock_holder(*volume_.dir / "coordinator" / "lock") ? 0s : patience;
}

Error Link::explained(const Error& error) const {
  if (error.code != Code::kUnavailable) return error;
  return unavailable("no coordinator answers (" + error.message + "); start it with " +
                     (volume_.dir ? "lhrsfs up" : "lhrsd coordinator"));
}

Result<pb::Reply> Link::ask(pb::Request request, Duration patience) {
  auto reply = runtime.run(
      client.locator().ask_coordinator(std::move(request), runtime.now() + fitted(patience)));
  return reply ? reply : explained(reply.error());
}

Result<pb::VolumeStatus> Link::status(Duration patience) {
  pb::Request request;
  request.mutable_status();
  LET(const pb::Reply reply, ask(std::move(request), patience));
  if (std::cmp_less(reply.status().files_size(), kFirstFiles))
    return invalid("the status is garbled; upgrade the older program");
  return reply.status();
}

Status Link::connect() {
  const Status connected = runtime.run(client.locator().connect(runtime.now() + fitted(kPatience)));
  return connected ? connected : explained(connected.error());
}

}  // namespace lhrs
