"""A user at the real window: the mouse and the keys are the X server's, moved by xdotool."""

import subprocess
import time

import numpy as np
from qtpy.QtCore import QCoreApplication, QEvent, QEventLoop, QObject, QPoint, QTimer
from qtpy.QtGui import QCursor
from qtpy.QtWidgets import QAbstractButton, QApplication

PATIENCE = 120


class _Releases(QObject):
    def __init__(self, control):
        super().__init__()
        self.count = 0
        control.installEventFilter(self)

    def eventFilter(self, _, event):
        self.count += event.type() == QEvent.Type.MouseButtonRelease
        return False


class User:
    def __init__(self, viewer, widget, pictures):
        self.viewer, self.widget, self._pictures = viewer, widget, pictures
        self.controller, self.state = widget.controller, widget.controller.state
        self._count = 0
        self.pause(0.5)
        self.wait()

    def until(self, condition):
        deadline = time.monotonic() + PATIENCE
        while not condition():
            assert time.monotonic() < deadline, self.state.message
            QCoreApplication.processEvents(QEventLoop.ProcessEventsFlag.AllEvents)
            time.sleep(0.003)

    def pause(self, seconds=0.12):
        end = time.monotonic() + seconds
        self.until(lambda: time.monotonic() > end)

    def wait(self):
        """Wait for the widget to finish, and see that it reports no error."""
        self.pause()
        self.until(lambda: not self.controller.is_busy)
        self.pause()
        assert not self.state.message.is_error, self.state.message

    def do(self, *words):
        subprocess.run(["xdotool", *map(str, words)], check=True)
        self.pause()

    def point_at(self, control, at=None):
        """Turn the wheel until the control can be seen, and put the pointer on it."""
        scroller, at = self.widget.scroller, at or control.rect().center()
        assert control.isVisible()
        for _ in range(40 * scroller.isAncestorOf(control)):
            y, port = control.mapTo(scroller, at).y(), scroller.viewport()
            bar = self.widget.run_bar
            is_covered = not bar.isAncestorOf(control) and bar.y() <= y <= bar.geometry().bottom()
            if 4 <= y < port.height() - 4 and not is_covered:
                break
            self._move(port.mapToGlobal(QPoint(30, port.height() // 2)))
            self.do("click", "--repeat", 2, "--delay", 5, 4 if y < port.height() / 2 else 5)
        # A panel that has just appeared may still be moving the control.
        for _ in range(5):
            if QCursor.pos() != (place := control.mapToGlobal(at)):
                self._move(place)

    def click(self, control, at=None):
        if isinstance(control, str):
            buttons = self.widget.findChildren(QAbstractButton)
            (control,) = (b for b in buttons if b.text() == control and b.isVisible())
        assert control.isEnabled()
        self.point_at(control, at)
        released = _Releases(control)
        self.do("click", 1)
        # On a busy machine the click takes a while to arrive. Lists and boxes answer otherwise.
        self.until(lambda: released.count or not isinstance(control, QAbstractButton))
        control.removeEventFilter(released)

    def press(self, control):
        self.click(control)
        self.wait()

    def section(self, title, is_open=True):
        header = self.widget.sections[title].header
        if header.isChecked() != is_open:
            self.click(header)
            self.pause(0.3)

    def pick(self, combo, text):
        self.click(combo)
        self.pause(0.3)
        rows = combo.view()
        index = combo.model().index(combo.findText(text), 0)
        self._move(rows.viewport().mapToGlobal(rows.visualRect(index).center()))
        self.do("click", 1)
        assert combo.currentText() == text

    def type_in(self, box, text):
        self.widget.activateWindow()
        self.click(box)
        self.do("key", "ctrl+a", "type", text)
        self.do("key", "Return")

    def answer(self, control, path):
        """Click a button that asks for a file, and type its name."""
        answered, typist = [], QTimer()

        def type_name():
            if dialog := QApplication.activeModalWidget():
                typist.stop()
                dialog.activateWindow()
                self.pause(0.3)
                self.do("type", "--delay", 3, path)
                self.do("key", "Return")
                answered.append(dialog)
                QTimer.singleShot(5000, dialog, dialog.reject)  # Never left waiting for ever.

        typist.timeout.connect(type_name)
        typist.start(100)
        self.click(control)
        self.until(lambda: answered and not QApplication.activeModalWidget())
        self.wait()

    def point_on_canvas(self, position):
        """Put the pointer on a place, given by its last two world coordinates."""
        canvas, camera = self.viewer.window._qt_viewer.canvas.native, self.viewer.scene.camera
        down, across = (np.array(position[-2:]) - camera.center[-2:]) * camera.zoom
        self._move(canvas.mapToGlobal(canvas.rect().center() + QPoint(round(across), round(down))))

    def drag(self, *positions):
        self.point_on_canvas(positions[0])
        self.do("mousedown", 1)
        for position in positions[1:]:
            self.point_on_canvas(position)
        self.do("mouseup", 1)

    def look(self, name):
        """Save a picture of the screen, and return the canvas's."""
        self.pause(0.2)
        self._count += 1
        screen = QApplication.primaryScreen().grabWindow(0)
        screen.save(str(self._pictures / f"{self._count:02}_{name}.png"))
        return self.viewer.screenshot(flash=False)[..., :3].astype(int)

    def _move(self, point):
        subprocess.run(["xdotool", "mousemove", str(point.x()), str(point.y())], check=True)
        self.pause(0.04)
