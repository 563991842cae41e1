#include "fs/cli/command_table.h"

#include "fs/cli/mount_table.h"

namespace lhrs {

void CommandTable::add_group(const std::string& name, const std::string& summary,
                             const std::string& example) {
  program_.add_subcommand(name, summary)
      ->footer("Example:\n  lhrsfs " + name + " " + example)
      ->require_subcommand(1);
}

CLI::App& CommandTable::add(const std::string& name, const std::string& summary,
                            const std::string& example, std::function<Status()> action) {
  const size_t space = name.find(' ');
  CLI::App& parent =
      space == std::string::npos ? program_ : *program_.get_subcommand(name.substr(0, space));
  CLI::App* command = parent.add_subcommand(name.substr(space + 1), summary)
                          ->footer("Example:\n  lhrsfs " + name + " " + example);
  actions_[command] = std::move(action);
  return *command;
}

CLI::App& CommandTable::add_for_volume(const std::string& name, const std::string& summary,
                                       const std::string& example,
                                       std::function<Status(const Volume&)> action) {
  CLI::App& command = add(name, summary, example, [this, action = std::move(action)]() -> Status {
    LET(Volume volume, Volume::find(volume_, secret_file));
    return action(with_credentials(std::move(volume)));
  });
  add_argument(command, "VOLUME", volume_,
               "A mount point, a folder made by up, or HOST:PORT,... of coordinators");
  add_credentials(command);
  return command;
}

void CommandTable::add_credentials(CLI::App& command) {
  command
      .add_option("--secret-file", secret_file,
                  "The secret or a key (the mount's or folder's own, or /etc/lhrsfs/secret)")
      ->type_name("FILE");
  add_tls(command, tls);
}

// A volume's own folder has its secret, so another file counts there only if it holds a key.
Volume CommandTable::with_credentials(Volume volume) const {
  volume.tls = tls;
  if (secret_file.empty()) return volume;
  const auto secrets = volume.dir ? read_secrets(secret_file) : std::vector<std::string>();
  if (volume.dir && (!secrets || !secrets->front().starts_with(kKeyPrefix))) return volume;
  volume.dir.reset();
  volume.secret_file = resolve(secret_file);
  return volume;
}

void CommandTable::add_argument(CLI::App& command, const std::string& name, std::string& value,
                                const std::string& help) {
  command.add_option(name, value, help)->type_name("")->required();
}

Status CommandTable::run_chosen() {
  const CLI::App* chosen = &program_;
  while (!chosen->get_subcommands().empty()) chosen = chosen->get_subcommands().front();
  return actions_.at(chosen)();
}

}  // namespace lhrs
