#include <arpa/inet.h>
#include <fmt/format.h>

#include <fstream>
#include <sstream>

#include "common/addressing/features.h"
#include "common/runtime/real/address.h"
#include "fs/cli/commands.h"

namespace lhrs {
namespace {

// The sockets of this machine, by their own address as the kernel spells it.
std::multimap<std::string, std::string> local_sockets() {
  constexpr int kInodeField = 9;
  std::multimap<std::string, std::string> sockets;
  std::ifstream table("/proc/net/tcp");
  for (std::string line; std::getline(table, line);) {
    std::istringstream words(line);
    const std::vector<std::string> fields{std::istream_iterator<std::string>(words), {}};
    if (fields.size() > kInodeField)
      sockets.emplace(fields[1], "socket:[" + fields[kInodeField] + "]");
  }
  return sockets;
}

// The process that has each socket open, as far as this user may see.
std::map<std::string, Path> socket_owners() {
  namespace fs = std::filesystem;
  std::map<std::string, Path> owners;
  std::error_code error;
  for (const auto& process : fs::directory_iterator("/proc", error)) {
    // A process may end at any moment, and `++` would then throw.
    for (fs::directory_iterator next(process.path() / "fd", error), end; next != end;
         next.increment(error))
      owners.emplace(fs::read_symlink(next->path(), error), process.path());
  }
  return owners;
}

std::string process_in_words(const Path& process) {
  std::ifstream file(process / "cmdline");
  std::vector<std::string> words;
  for (std::string word; std::getline(file, word, '\0');) words.push_back(word);
  return fmt::format("process {} of this machine, {}", process.filename().string(),
                     quote(fmt::format("{}", fmt::join(words, " "))));
}

// One program has a connection to each node, so only its process or its machine names it.
std::set<std::string> clients_in_words(const pb::Upgraded& outcome) {
  const auto sockets = local_sockets();
  const auto owners = socket_owners();
  std::set<std::string> names;
  for (const std::string& address : outcome.old_clients()) {
    const auto peer = split_address(address);
    std::string name = "a program at " + quote(peer ? peer->host : address);
    if (in_addr host{}; peer && inet_pton(AF_INET, peer->host.c_str(), &host) == 1) {
      const auto spelt = fmt::format("{:08X}:{:04X}", host.s_addr, std::stoul(peer->port));
      for (auto [next, end] = sockets.equal_range(spelt); next != end; ++next) {
        if (owners.contains(next->second)) name = process_in_words(owners.at(next->second));
      }
    }
    names.insert(std::move(name));
  }
  return names;
}

}  // namespace

Status upgrade(const Volume& volume) {
  LET(const auto link, Link::to(volume));
  LET(const pb::VolumeStatus status, link->status());
  if (stored_format(status.coordinator().format()) < kFormat) {
    return invalid(
        fmt::format("the coordinator at {} runs an older lhrsfs; upgrade and restart it first",
                    quote(status.coordinator().address())));
  }
  pb::Request request;
  request.mutable_upgrade();
  LET(const pb::Reply reply, link->ask(std::move(request)));
  const pb::Upgraded& outcome = reply.upgraded();
  std::vector<std::string> old;
  for (const pb::NodeInfo& node : outcome.old_nodes())
    old.push_back(fmt::format("node {} at {}", node.id(), quote(node.address())));
  std::ranges::copy(clients_in_words(outcome), std::back_inserter(old));
  if (!old.empty()) {
    return invalid(fmt::format(
        "these still run an older lhrsfs: {}; restart the nodes and mount again with this version",
        fmt::join(old, "; ")));
  }
  if (outcome.format() == outcome.former_format()) {
    fmt::print("The volume has format {} already.\n", outcome.format());
  } else {
    fmt::print("The volume has format {} now. Programs of format {} are refused.\n",
               outcome.format(), outcome.former_format());
  }
  return Ok{};
}

}  // namespace lhrs
