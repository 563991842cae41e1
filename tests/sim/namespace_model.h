#pragma once

#include <cstdint>
#include <map>
#include <set>
#include <string>
#include <vector>

namespace lhrs::sim {

// Stands for an inode: the uid that its maker gave it. The top directory has 0.
using Label = uint32_t;
using Slot = std::pair<Label, std::string>;

struct NameCall {
  enum class Kind : uint8_t {
    kCreate,
    kMkdir,
    kLink,
    kUnlink,
    kRmdir,
    kRename,
    kRenameNoReplace,
    kExchange,
    kLookup  // the last
  };
  Kind kind{};
  Slot slot;
  Slot target;
  Label label = 0;  // that is made, linked or found
  enum class Outcome : uint8_t { kUnknown, kDone, kRefused };
  Outcome outcome = Outcome::kUnknown;
  auto operator<=>(const NameCall&) const = default;
};

// The simplest namespace that could work.
struct Tree {
  std::map<Slot, Label> entries;
  std::set<Label> directories{0};

  // False, with nothing changed, where POSIX gives an error.
  bool apply(const NameCall& call);
  auto operator<=>(const Tree&) const = default;

 private:
  bool rename(const NameCall& call);
  bool is_empty(Label directory) const;
  bool lies_in(Label directory, Label ancestor) const;
};

// All that the namespace may be, given the answers so far.
class NamespaceModel {
 public:
  // Calls that overlapped in time. False if no order explains their outcomes.
  bool advance(const std::vector<NameCall>& calls);
  // False if the namespace cannot be this; otherwise it is from now on.
  bool settle(const Tree& seen);
  const Tree& some_tree() const { return states_.begin()->first; }
  size_t states() const { return states_.size(); }

 private:
  // With the unanswered calls that may still take effect.
  using State = std::pair<Tree, std::vector<NameCall>>;
  static void explore(const State& state, std::set<State>& seen);
  std::set<State> states_{State()};
};

}  // namespace lhrs::sim
