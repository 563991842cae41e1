#pragma once

#include "common/command/options.h"
#include "fs/cli/commands.h"

namespace lhrs {

// The commands of `lhrsfs`, with the arguments that many of them share.
class CommandTable {
 public:
  CLI::App& program() { return program_; }
  // One whose name has two words needs its group first.
  void add_group(const std::string& name, const std::string& summary, const std::string& example);
  CLI::App& add(const std::string& name, const std::string& summary, const std::string& example,
                std::function<Status()> action);
  CLI::App& add_for_volume(const std::string& name, const std::string& summary,
                           const std::string& example, std::function<Status(const Volume&)> action);
  // For a volume that a path on its mount has led to.
  void add_credentials(CLI::App& command);
  Volume with_credentials(Volume volume) const;
  static void add_argument(CLI::App& command, const std::string& name, std::string& value,
                           const std::string& help);
  void add_json(CLI::App& command) { command.add_flag("--json", json, "Print JSON"); }
  // After the command line has been parsed.
  Status run_chosen();

  std::string secret_file;
  Tls tls = Tls::kAuto;
  bool json = false;

 private:
  CLI::App program_{"A distributed filesystem that adds parity as it grows.", "lhrsfs"};
  std::map<const CLI::App*, std::function<Status()>> actions_;
  std::string volume_;
};

void add_snapshot_commands(CommandTable& table);
void add_trash_commands(CommandTable& table);
void add_quota_commands(CommandTable& table);
void add_key_commands(CommandTable& table);

}  // namespace lhrs
