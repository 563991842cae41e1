#include "fs/fuse/mount_options.h"

#include <sstream>

#include "common/base/spelling.h"
#include "common/command/secret_file.h"
#include "common/runtime/real/address.h"

namespace lhrs {
namespace {

using OptionNames = std::vector<std::string>;

Status take_value(MountOptions& options, const std::string& name, const std::string& value) {
  if (name == "io_timeout") {
    LET(options.io_timeout, parse_duration(value));
  } else if (name == "wait") {
    LET(options.wait, value == "forever" ? Duration(100 * 365 * 24h) : parse_duration(value));
  } else if (name == "hedge") {
    LET(const size_t mode, choose_name(value, {"off", "adaptive", "always"}, "a way to hedge"));
    options.hedging = static_cast<Hedging>(mode);
  } else if (name == "tls") {
    LET(options.tls, parse_tls(value));
  } else if (name == "http") {
    TRY(split_address(value));
    options.http = value;
  } else if (name == "subdir") {
    if ((value + "/").find("/../") != std::string::npos || !value.starts_with('/'))
      return invalid(
          "subdir is a path from the volume's root, without ..; write it like subdir=/a/b");
    options.subdir = value;
  } else if (name == "snapshot") {
    options.snapshot = value;
  } else {
    require(name == "secret_file");
    options.secret_file = value;
  }
  return Ok{};
}

Status take_option(MountOptions& options, const std::string& word) {
  static const OptionNames passed{"ro",   "rw",     "suid", "nosuid", "dev",         "nodev",
                                  "exec", "noexec", "sync", "async",  "allow_other", "allow_root"};
  // Those that are for mount(8), and those that ask for what holds anyway.
  static const OptionNames ignored{
      "defaults", "auto",       "noauto",   "nofail",     "_netdev", "default_permissions",
      "user",     "users",      "nouser",   "owner",      "group",   "comment",
      "diratime", "nodiratime", "lazytime", "nolazytime", "acl",     "user_xattr",
      "user_id",  "group_id"};
  static const OptionNames valued{"io_timeout", "secret_file", "tls",      "http",
                                  "hedge",      "subdir",      "snapshot", "wait"};
  static const std::map<std::string, AccessTimes> times{{"noatime", AccessTimes::kNever},
                                                        {"relatime", AccessTimes::kRelative},
                                                        {"atime", AccessTimes::kRelative},
                                                        {"strictatime", AccessTimes::kStrict}};

  const size_t mark = std::min(word.find('='), word.size());
  const std::string name = word.substr(0, mark);
  const std::string value = word.substr(std::min(mark + 1, word.size()));
  const auto among = [&](const OptionNames& names) { return std::ranges::count(names, name) > 0; };
  if (word.empty() || among(ignored) || word.starts_with("x-") || word.starts_with("X-"))
    return Ok{};
  OptionNames all = passed;
  all.insert(all.end(), valued.begin(), valued.end());
  all.insert(all.end(), ignored.begin(), ignored.end());
  all.insert(all.end(), {"writeback", "remount"});
  for (const auto& [time, rule] : times) all.push_back(time);
  TRY(choose_name(name, all, "a mount option"));
  if (among(valued) && value.empty())
    return invalid(name + " needs a value; write " + name + "=VALUE");
  if (!among(valued) && mark < word.size()) return invalid(name + " takes no value; remove it");

  if (among(passed)) {
    options.kernel.push_back(name);
  } else if (times.contains(name)) {
    options.access_times = times.at(name);
  } else if (name == "writeback") {
    options.writeback = true;
  } else if (name == "remount") {
    options.remount = true;
  } else {
    return take_value(options, name, value);
  }
  return Ok{};
}

}  // namespace

Result<MountOptions> MountOptions::parse(std::string_view list) {
  MountOptions options;
  std::istringstream words{std::string(list)};
  for (std::string word; std::getline(words, word, ',');) {
    TRY(take_option(options, word));
    options.read_only = word == "ro" || (options.read_only && word != "rw");
  }

  return options;
}

}  // namespace lhrs
