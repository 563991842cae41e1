#include "tests/sim/history.h"

#include <set>

namespace lhrs::sim {
namespace {

// Wing and Gong's search, which remembers the states that have failed.
class Search {
 public:
  explicit Search(const std::vector<Event>& history) : history_(history), done_(history.size()) {}

  // `values` are those since the last durable call; the last is the current one.
  bool explains_rest(const std::vector<Value>& values) {
    Time horizon = kNever;
    for (size_t i = 0; i < history_.size(); ++i) {
      if (!done_[i]) horizon = std::min(horizon, history_[i].end);
    }
    if (horizon == kNever) return true;
    if (failed_.contains({done_, values})) return false;
    for (size_t i = 0; i < history_.size(); ++i) {
      // Nothing is gained by putting off a call that fits now and changes nothing.
      Value value = values.back();
      if (done_[i] || !history_[i].only_looks || history_[i].start > horizon ||
          !history_[i].apply(value))
        continue;
      done_[i] = true;
      if (explains_rest(values)) return true;
      done_[i] = false;
      return false;
    }
    for (const bool answered : {true, false}) {
      for (size_t i = 0; i < history_.size(); ++i) {
        const Event& event = history_[i];
        if (done_[i] || event.start > horizon || (event.end != kNever) != answered) continue;
        done_[i] = true;
        if (try_next(event, values)) return true;
        done_[i] = false;
      }
    }
    failed_.emplace(done_, values);
    return false;
  }

 private:
  bool try_next(const Event& event, std::vector<Value> values) {
    if (event.power_cut) {
      return std::any_of(values.rbegin(), values.rend(),
                         [this](const Value& value) { return explains_rest({value}); });
    }
    Value value = values.back();
    if (!event.apply(value)) return false;
    if (event.durable || !power_cut_ahead()) values.clear();
    if (values.empty() || values.back() != value) values.push_back(std::move(value));
    return explains_rest(values);
  }

  bool power_cut_ahead() const {
    for (size_t i = 0; i < history_.size(); ++i) {
      if (history_[i].power_cut && !done_[i]) return true;
    }
    return false;
  }

  const std::vector<Event>& history_;
  std::vector<bool> done_;
  std::set<std::pair<std::vector<bool>, std::vector<Value>>> failed_;
};

}  // namespace

bool is_linearizable(const std::vector<Event>& history) {
  return Search(history).explains_rest({Value()});
}

}  // namespace lhrs::sim
